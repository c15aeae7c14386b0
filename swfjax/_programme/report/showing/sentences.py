"""A report's findings in plain sentences, which its text and its page share."""

import decimal
import math
import unicodedata

from swfjax._common.catalogue import FAMILIES
from swfjax._programme.report.findings import Alternative, Answers, Evaluation, Findings, Verdict
from swfjax._reading.messages import counted, some


def facts(report: Findings) -> str:
    settings, table = report.settings, report.individuals
    low, high = settings.support
    pending = f" ({table['pending'].sum():,} more pending)" if table["pending"].any() else ""
    since = "" if report.since is None else f" from round {report.since} on"
    without = ""
    if has_baseline(report):
        without = f" There are {table['baseline_count'].sum():,} more from rounds without service."
    return (
        f"{counted(table['count'].sum(), 'outcome')}{pending} of "
        f"{counted(len(table), 'individual')}{since}, with {settings.k:,} served a round and "
        f"utilities from {low:,.12g} to {high:,.12g}.{without}"
    )


def alarm(report: Findings) -> str | None:
    """What a reader must know before believing any figure."""
    if report.repeats:
        return (
            "NO GUARANTEE HOLDS. The log seems to count some servings twice, so nothing is proved "
            "from it until the repeats are kept or dropped. Read the figures as a description."
        )
    changed = f"Outcomes {report.drift}"
    if report.contradicted:
        empty = report.individuals["individual"][empty_intervals(report)].tolist()
        whose = f"No single mean fits the outcomes of {some(empty)}" if empty else "No means fit"
        cause = "they may drift, depend on each other or be out of order"
        cause = f"outcomes {report.drift}" if report.drift else cause
        return f"NO GUARANTEE HOLDS. {whose}: {cause}. Read the figures as a description."
    if report.drift:
        return (
            f"{changed}. The figures below mix the time before with the time after, and their "
            "guarantee assumes no such change. Do not rely on them for what comes next."
        )
    return None


def promise(report: Findings) -> list[str]:
    """What the bounds assume."""
    if not is_bounded(report):
        return []
    lines = [
        f"All bounds hold together with {confidence(report)} confidence, however often you look, "
        "if each individual's outcomes are independent draws from one distribution."
    ]
    if report.settings.confidence == "joint":
        why = f": {report.reason}" if report.reason else ", which was not checked"
        lines.append(
            "They use the joint region, which also assumes that no shock hits the individuals of "
            f"a round together{why}. Nor may anyone have left the roster because of their results."
        )
    elif report.settings.confidence == "box":
        why = f", and {report.reason}" if report.reason else ""
        lines.append(
            "They use each individual's own interval (the box). The joint region is narrower, but "
            f"assumes that no shock hits the individuals of a round together{why}."
        )
    if report.since is not None:
        lines.append(
            "If the first round was picked after seeing the outcomes, that confidence is only "
            "approximate."
        )
    return lines


def meaning(report: Findings) -> list[str]:
    """What welfare is, and in which unit."""
    settings = report.settings
    lines = [
        "Welfare is one score for how everyone fares, in the unit of the outcomes. It is the "
        "outcome that would be just as good if everyone had it in every round.",
        f"It is measured by {_measure(report)}.",
    ]
    if not has_baseline(report):
        lines.append("A round without service counts as 0.")
    if report.answers and not has_baseline(report):
        lines.append(
            f"Even if every outcome were {settings.support[1]:,.12g}, welfare could not exceed "
            f"{up(report.answers.ceiling)}."
        )
    return lines


def _measure(report: Findings) -> str:
    family, q = report.settings.welfare, report.settings.q
    if q is None:
        return (
            "Gini welfare, a sum in which each individual counts for more the worse off they are "
            "(scaled by the total of its weights, if that is not 1)"
        )
    name = (
        f"{'a weighted power mean' if family == 'wpm' else 'Kolm welfare'} ({welfare_name(report)})"
    )
    if q == -math.inf:
        return f"{name}, which here counts only whoever is worst off"
    if q == (1 if family == "wpm" else 0):
        return f"{name}, which here is simply the average"
    if family == "wpm":
        worth = f"{2 ** min(1 - q, 1000):.3g} times as much for someone who has half as much"
    else:
        worth = f"twice as much for someone who has {math.log(2) / -q:.3g} less"
    return f"{name}, in which a gain counts {worth}"


def best(report: Findings) -> str:
    return f"The best possible welfare {_range(report, report)}"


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


def policies(report: Findings) -> list[str]:
    lines = []
    for policy in report.policies:
        answer = f" {verdict(policy.verdict)}" if policy.verdict else ""
        lines.append(f"The welfare of {printable(policy.name)} {_range(report, policy)}{answer}")
    if report.comparison == "undecided":
        lines.append("Which is better is undecided.")
    elif report.comparison:
        better, worse = report.policies[:: 1 if report.comparison == "first" else -1]
        lines.append(f"{printable(better.name)} is better than {printable(worse.name)}.")
    return lines


def alternatives(report: Findings) -> dict[str, Alternative]:
    """The policies that the advised one is set against, by what a sentence calls them."""
    if report.answers is None or not has_outcomes(report):
        return {}
    named = {"an even rota": report.answers.rota, "what was done": report.answers.done}
    return {name: policy for name, policy in named.items() if policy}


def proved_of_alternatives(report: Findings) -> list[str]:
    if not is_bounded(report):
        return []
    outcomes = {
        "first": "The advised policy is better.",
        "second": "That is better than the advised policy.",
        "undecided": "The advised policy is not proved to be better.",
    }
    return [
        f"The welfare of {name} is between {down(policy.lower)} and {up(policy.upper)}. "
        f"{outcomes[policy.comparison]}"
        for name, policy in alternatives(report).items()
    ]


def shares(report: Findings) -> str | None:
    """How near a rota, and what was done, come to the best."""
    if not alternatives(report) or not report.estimate or report.answers is None:
        return None
    rota, done = report.answers.rota, report.answers.done
    verb = "already reaches" if rota.share >= 0.97 else "reaches"
    also = f", and what was done reaches {percent(done.share)}" if done else ""
    return (
        f"An even rota, which serves everyone equally often, {verb} an estimated "
        f"{percent(rota.share)} of the best welfare{also}."
    )


def estimates(report: Findings) -> list[str]:
    """Answers that take the observed means as true."""
    if not has_outcomes(report):
        return ["There is nothing to estimate from until outcomes arrive."]
    table, answers = report.individuals, report.answers
    lines = [
        f"The advised policy, the best for the outcomes seen, has a welfare of "
        f"{near(report.estimate)}.",
        shares(report),
    ]
    if answers:
        lines += [*_of_what_was_done(report, answers), _fairness_cost(answers)]
    if answers and report.verdict and report.verdict.status == "undecided":
        lines.append(_forecast(report, answers, report.verdict.target))
    unseen = table.filter(regex="count$").eq(0).any(axis=1)
    if unseen.any():
        lines.append(
            f"Where no outcome is known, as for {some(table['individual'][unseen].tolist())}, "
            "estimates use the average of the others."
        )
    if not report.estimate and (zeros := table["individual"][table["mean"] == 0].tolist()):
        lines.append(f"Every policy is estimated at 0, as every outcome is 0 for {some(zeros)}.")
    return [line for line in lines if line]


def _of_what_was_done(report: Findings, answers: Answers) -> list[str]:
    lines, service, k = [], answers.service, report.settings.k
    never = service["individual"][service["served"] == 0].tolist()
    if never and answers.done and answers.done.share == 0:
        lines.append(f"That is because {some(never)} went without service.")
    pace = service["served"].sum() / answers.rounds
    if report.estimate and abs(pace / k - 1) > 0.1:
        lines.append(f"The log has {near(pace)} served a round; what was done is scaled to {k:,}.")
    return lines


def _fairness_cost(answers: Answers) -> str | None:
    if math.isnan(answers.fairness_cost):
        return None
    cost = percent(answers.fairness_cost)
    luck = "" if cost == "0%" else " Some of them were lucky, so the true cost tends to be lower."
    return (
        f"This much fairness costs about {cost} of the average outcome, against always serving "
        f"those who seem to gain most.{luck}"
    )


def _forecast(report: Findings, answers: Answers, target: float) -> str | None:
    if not is_bounded(report) or report.drift:
        return None
    if answers.rounds_to_decide:
        rounds = counted(answers.rounds_to_decide, "more round")
        verdict = "met" if report.estimate > target else "out of reach"
        return f"If outcomes go on as they have, roughly {rounds} should show the target {verdict}."
    if report.individuals.filter(regex="count$").eq(0).any(axis=None):
        return "How many more rounds will decide the target is unknown until all are observed."
    return "The target is so near the estimate that more rounds may never decide it."


def longest_wait(report: Findings) -> str | None:
    wait = report.answers and report.answers.longest_wait
    if not wait:
        return None
    if not wait.rounds:
        return "Nobody waited: everyone was served in every round."
    others = f" and {counted(wait.others, 'other')}" if wait.others else ""
    return (
        f"{printable(wait.individual)}{others} waited longest: {counted(wait.rounds, 'round')} in "
        "a row without service."
    )


def _range(report: Findings, of: Findings | Evaluation) -> str:
    bounds = f"is between {down(of.lower)} and {up(of.upper)}"
    if not is_bounded(report):
        bounds = "cannot be bounded"
    return (
        f"{bounds}; the estimate is {near(of.estimate)}." if has_outcomes(report) else f"{bounds}."
    )


def is_bounded(report: Findings) -> bool:
    """Whether there are bounds to show, if only for outcomes that had been steady."""
    return not (report.contradicted or report.repeats)


def has_outcomes(report: Findings) -> bool:
    return bool(report.individuals["count"].any())


def has_baseline(report: Findings) -> bool:
    return "baseline_mean" in report.individuals


def empty_intervals(report: Findings) -> list[bool]:
    """Whose interval is empty, with the resource or without."""
    lower, upper = (report.individuals.filter(like=end).to_numpy() for end in ("lower", "upper"))
    return (lower > upper).any(axis=1).tolist()


def welfare_name(report: Findings) -> str:
    family, q = FAMILIES[report.settings.welfare], report.settings.q
    return family if q is None else f"{family}, q = {q:g}"


def confidence(report: Findings) -> str:
    return f"{100 * (1 - report.settings.delta):.10g}%"


def printable(name: str) -> str:
    """A name on one line, with nothing in it that a terminal would obey or a page refuse."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") or c in "\ufffe\uffff" else c
        for c in name
    )


def percent(share: float) -> str:
    """A whole number of per cent, which is 0 or 100 only if that is all but exact.

    >>> percent(0.996), percent(0.9999), percent(0.124), percent(0.003)
    ('99%', '100%', '12%', '0.3%')
    """
    if 0.0005 <= share < 0.01:
        return f"{share:.1%}"
    return "99%" if 0.99 < share < 0.9995 else f"{share:.0%}"


def near(value: float, places: int | None = None) -> str:
    """A number to four significant digits, or to so many decimal places."""
    return _rounded(value, places, decimal.ROUND_HALF_EVEN)


# A bound is rounded outwards, so that what is printed is still true.
def down(bound: float, places: int | None = None) -> str:
    return _rounded(bound, places, decimal.ROUND_FLOOR)


def up(bound: float, places: int | None = None) -> str:
    return _rounded(bound, places, decimal.ROUND_CEILING)


def _rounded(value: float, places: int | None, direction: str) -> str:
    if places is None:
        return f"{float(decimal.Context(4, direction).create_decimal(f'{value:.12g}')):,.12g}"
    with decimal.localcontext(rounding=direction):
        return f"{decimal.Decimal(f'{value:.12g}'):,.{places}f}"
