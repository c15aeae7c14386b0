"""Sentences on what a log proves, which a report's text and its page share."""

from swfjax._programme.report.findings import Alternative, Evaluation, Findings, Verdict
from swfjax._programme.report.showing.context_sentences import (
    has_limits,
    has_outcomes,
    is_bounded,
    printable,
)
from swfjax._programme.report.showing.digits import down, near, up
from swfjax._reading.messages import counted, some


def best(report: Findings) -> str:
    return f"The best possible welfare{within_limits(report)} {_range(report, report)}"


def within_limits(report: Findings) -> str:
    return " within the floors and caps" if has_limits(report) else ""


def narrower(report: Findings) -> list[str]:
    if not report.narrower:
        return []
    lower, upper, condition = report.narrower
    return [f"If {condition}, it is between {down(lower)} and {up(upper)}."]


def safety(report: Findings, where: str) -> str:
    """Whether a policy is safe to deploy. `where` says where the reader can find it."""
    if report.guaranteed is None:
        return "No policy can be called safe to deploy."
    if report.guaranteed > 0:
        welfare = down(report.guaranteed)
        return f"The policy {where} is safe to deploy: its guaranteed welfare is {welfare}."
    table = report.individuals
    unproven = table["individual"][table["lower"] <= 0].tolist()
    why = f", because the lower bound is still 0 for {some(unproven)}" if unproven else ""
    return f"No policy is safe to deploy yet: the guaranteed welfare is 0{why}."


def verdict(found: Verdict) -> str:
    answer = f"The target of {found.target:,.12g} is {found.status}"
    if found.outcomes is None:
        return f"{answer}."
    if found.outcomes == 0:
        return f"{answer}, as the range of utilities alone shows."
    after = f"after {counted(found.outcomes, 'outcome')}"
    if found.round is None:
        return f"{answer}. Reading from the top of the log, that was first shown {after}."
    return f"{answer}. That was first shown in round {found.round}, {after}."


def missing(report: Findings) -> list[str]:
    """What the bounds assume of outcomes that did not arrive, and what is left without that."""
    if not report.missing or not is_bounded(report):
        return []
    found = report.missing
    return [
        f"The log lacks {counted(found.outcomes, 'outcome')}, and the bounds assume that missing "
        "ones are like the rest. If they were all the worst or all the best, the best welfare "
        f"would be between {down(found.lower)} and {up(found.upper)}."
        f"{_survival(found.verdict_survives)}"
    ]


def _survival(survives: bool | None) -> str:
    if survives is None:
        return ""
    return f" The verdict would {'' if survives else 'not '}survive that."


def policies(report: Findings) -> list[str]:
    lines = []
    for number, policy in enumerate(report.policies):
        line = f"The welfare of {printable(policy.name)} {_range(report, policy)}"
        if policy.verdict:
            line += f" {verdict(policy.verdict)}"
        survives = report.missing.policy_verdicts_survive[number] if report.missing else None
        if survives is not None:
            line += (
                f" That would {'' if survives else 'not '}survive if the missing outcomes were "
                "unlike the rest."
            )
        lines.append(line)
    if report.comparison == "undecided":
        lines.append("Which is better is undecided.")
    elif report.comparison:
        first, second = report.policies
        better, worse = (first, second) if report.comparison == "first" else (second, first)
        caveat = ", if the missing outcomes are like the rest" if report.missing else ""
        lines.append(f"{printable(better.name)} is better than {printable(worse.name)}{caveat}.")
    return lines


def alternatives(report: Findings) -> list[str]:
    """Bounds on a rota and on what was done, and how the advised policy stands to them."""
    if report.answers is None or not has_outcomes(report) or not is_bounded(report):
        return []
    rota, done = report.answers.rota, report.answers.done
    line = f"The welfare of an even rota is {_between(rota)}"
    if done is None:
        return [f"{line}. {_standing(rota, 'that')}"]
    line += f", and of what was done {_between(done)}."
    if rota.comparison == done.comparison:
        return [f"{line} {_standing(rota, 'either')}"]
    return [f"{line} {_standing(rota, 'the rota')} {_standing(done, 'what was done')}"]


def _standing(alternative: Alternative, name: str) -> str:
    is_ = {"first": "better", "second": "worse", "undecided": "not proved to be better"}
    return f"The advised policy is {is_[alternative.comparison]} than {name}."


def _between(bounded: Findings | Evaluation | Alternative) -> str:
    return f"between {down(bounded.lower)} and {up(bounded.upper)}"


def _range(report: Findings, of: Findings | Evaluation) -> str:
    bounds = f"is {_between(of)}" if is_bounded(report) else "cannot be bounded"
    if not has_outcomes(report):
        return f"{bounds}."
    return f"{bounds}; the estimate is {near(of.estimate)}."
