"""The sentences that a report's text and its page share."""

import decimal
import math
import unicodedata

from swfjax.catalogue import FAMILIES
from swfjax.tables.reading.messages import counted, some
from swfjax.tables.report.findings import Alternative, Bounded, Evaluation, Findings, Verdict

# What a report is about, and what it assumes.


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


def withheld(report: Findings) -> list[str]:
    return [
        "NO GUARANTEE HOLDS. The log breaks an assumption, so there are no bounds, verdict, "
        "estimates or advice.",
        *(f"The reason: {printable(reason)}" for reason in report.withheld),
    ]


def cautions(report: Findings) -> list[str]:
    return [f"Take care: {printable(caution)}" for caution in report.cautions]


def promise(report: Findings) -> list[str]:
    """What the bounds assume."""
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
    if (worst := report.worst_value) is not None:
        lines.append(
            "Lower is better, so every outcome, welfare and target here is a distance below "
            f"{worst:,.12g}, the worst value of the range."
        )
    if not has_baseline(report):
        lines.append(
            "A round without service counts as 0. Even if every outcome were "
            f"{settings.support[1]:,.12g}, welfare could not exceed {up(report.answers.ceiling)}."
        )
    if within_limits(report):
        lines.append("The safe and advised policies and the rota keep to the floors and caps.")
    return lines


def _measure(report: Findings) -> str:
    family, q = report.settings.welfare, report.settings.q
    if q is None:
        return (
            "Gini welfare, a sum in which each individual counts for more the worse off they are "
            "(scaled by the total of its weights, if that is not 1)"
        )
    kind = "a weighted power mean" if family == "wpm" else "Kolm welfare"
    name = f"{kind} ({FAMILIES[family]}, q = {q:g})"
    if q == -math.inf:
        return f"{name}, which here counts only whoever is worst off"
    if q == (1 if family == "wpm" else 0):
        return f"{name}, which here is simply the average"
    if family == "wpm":
        worth = f"{2 ** min(1 - q, 1000):.3g} times as much for someone who has half as much"
    else:
        worth = f"twice as much for someone who has {math.log(2) / -q:.3g} less"
    return f"{name}, in which a gain counts {worth}"


def longest_wait(report: Findings) -> str | None:
    wait = report.answers.longest_wait
    if not wait:
        return None
    if not wait.rounds:
        return "Nobody waited: everyone was served in every round."
    others = f" and {counted(wait.others, 'other')}" if wait.others else ""
    return (
        f"{printable(wait.individual)}{others} waited longest: {counted(wait.rounds, 'round')} in "
        "a row without service."
    )


def has_outcomes(report: Findings) -> bool:
    return bool(report.individuals["count"].any())


def has_tradeoff(report: Findings) -> bool:
    """Whether to show whom each q would serve. With no gain shown, that is only luck."""
    is_shown = report.gain is None or report.gain.is_shown
    return is_shown and has_outcomes(report) and not report.withheld


def has_advised(report: Findings) -> bool:
    return bool(report.answers.service["advised"].notna().all())


def has_baseline(report: Findings) -> bool:
    return "baseline_mean" in report.individuals


def confidence(report: Findings) -> str:
    return f"{100 * (1 - report.settings.delta):.10g}%"


def printable(name: str) -> str:
    """A name on one line, with nothing in it that a terminal would obey or a page refuse."""
    return "".join(
        repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") or c in "\ufffe\uffff" else c
        for c in name
    )


# What the programme adds to having none.


def gain(report: Findings, score: str = "welfare") -> list[str]:
    """The answer to "does it help?". `score` is what the first sentence calls welfare."""
    found = report.gain
    if found is None or not has_outcomes(report):
        return []
    places, sure = _places(report), f"With {confidence(report)} confidence"
    without = (
        f"Without any programme, {score} would be about {near(found.without.estimate)}. {sure}, it "
        f"is {_between(found.without)}."
    )
    adds = f"the best policy{within_limits(report)} adds about {near(found.estimate, places)}"
    if found.likely:
        adds += f", and likely from {' to '.join(near(end, places) for end in found.likely)}"
    lower, upper = down(found.lower, places), up(found.upper, places)
    if not found.is_shown:
        return [
            without,
            "No gain from the programme is shown, as any that appears could be luck. That does "
            f"not prove that there is none. {sure}, the gain could be anywhere from {lower} to "
            f"{upper}. As a best guess, {adds}.",
        ]
    unsure = " So a gain is likely, but not yet guaranteed." if found.lower <= 0 else ""
    names = ["an even rota", "what was done", *(printable(each.name) for each in report.policies)]
    shares = zip(names, [found.rota_share, found.done_share, *found.policy_shares], strict=True)
    listed = [f"{percent(share)} for {name}" for name, share in shares if share is not None]
    return [
        without,
        f"To that, {adds}. {sure}, it adds between {lower} and {upper}.{unsure}",
        f"The estimated share of that gain is {', '.join(listed)}.",
    ]


def _places(report: Findings) -> int:
    """A gain gets as many decimal places as the welfare has."""
    return max(3 - math.floor(math.log10(report.upper)), 0) if report.upper > 0 else 4


# What the log proves.


def guarantees(report: Findings, column: str) -> list[str]:
    """All that is proved. `column` is the heading under which the safe policy stands."""
    lines = [f"The best possible welfare{within_limits(report)} {_range(report, report)}"]
    lines += widened(report)
    if report.missing:
        lacking = counted(report.missing, "outcome")
        lines.append(f"The log lacks {lacking}, so all bounds allow for the worst and the best.")
    if report.narrower:
        lower, upper, condition = report.narrower
        lines.append(f"If {condition}, the best is between {down(lower)} and {up(upper)}.")
    lines.append(_safety(report, column))
    if report.verdict:
        lines.append(_verdict(report.verdict))
        if report.verdict.status == "met":
            lines[-1] += " That speaks of the best policy, not of what was done."
    return lines + _alternatives(report) + _policies(report)


def widened(report: Findings) -> list[str]:
    if not report.widened_by:
        return []
    names = some(report.widened_by)
    return [f"The bounds are so wide mostly because of {names}, with few outcomes."]


def within_limits(report: Findings) -> str:
    return "" if report.answers.limits_cost is None else " within the floors and caps"


def _safety(report: Findings, column: str) -> str:
    table, welfare = report.individuals, down(report.lower)
    if report.lower <= 0:
        unproven = table["individual"][table["lower"] <= 0].tolist()
        why = f", because the lower bound is still 0 for {some(unproven)}" if unproven else ""
        return f"No policy is safe to deploy yet: the guaranteed welfare is 0{why}."
    if not table["safe_probability"].any():
        return f"No policy yet guarantees more than serving nobody: a welfare of {welfare}."
    policy = f'The policy in the column "{column}" below'
    if not has_advised(report):
        return f"{policy} guarantees most, a welfare of {welfare}, but may do worse than a rota."
    return f"{policy} is safe to deploy: its guaranteed welfare is {welfare}."


def _verdict(found: Verdict) -> str:
    answer = f"The target of {found.target:,.12g} is {found.status}"
    if found.outcomes is None:
        return f"{answer}."
    if found.outcomes == 0:
        return f"{answer}, as the range of utilities alone shows."
    after = f"after {counted(found.outcomes, 'outcome')}"
    if found.round is None:
        return f"{answer}. Reading from the top of the log, that was first shown {after}."
    return f"{answer}. That was first shown in round {found.round}, {after}."


def _policies(report: Findings) -> list[str]:
    lines = []
    for policy in report.policies:
        line = f"The welfare of {printable(policy.name)} {_range(report, policy)}"
        lines.append(f"{line} {_verdict(policy.verdict)}" if policy.verdict else line)
    if report.comparison == "undecided":
        lines.append("Which is better is undecided.")
    elif report.comparison:
        first, second = report.policies
        better, worse = (first, second) if report.comparison == "first" else (second, first)
        lines.append(f"{printable(better.name)} is better than {printable(worse.name)}.")
    return lines


def _alternatives(report: Findings) -> list[str]:
    """Bounds on a rota and on what was done, and how the advised policy stands to them."""
    rota, done = report.answers.rota, report.answers.done
    if rota is None or not has_outcomes(report):
        return []
    line = f"The welfare of an even rota is {_between(rota)}"
    line += f", and of what was done {_between(done)}." if done else "."
    if done is None or not has_advised(report):
        return [line]
    is_ = {"first": "better", "second": "worse", "undecided": "not proved to be better"}
    than = f"{is_[rota.comparison]} than the rota, and {is_[done.comparison]} than what was done"
    if rota.comparison == done.comparison:
        than = f"{is_[rota.comparison]} than either"
    return [f"{line} The advised policy is {than}."]


def _between(bounded: Findings | Evaluation | Alternative | Bounded) -> str:
    return f"between {down(bounded.lower)} and {up(bounded.upper)}"


def _range(report: Findings, of: Findings | Evaluation) -> str:
    estimate = f"; the estimate is {near(of.estimate)}" if has_outcomes(report) else ""
    return f"is {_between(of)}{estimate}."


# What the log suggests, and what to do next.


def next_step(report: Findings) -> str:
    return f"What to do next: {_advice(report)}"


def _advice(report: Findings) -> str:
    answers, found = report.answers, report.gain
    if answers.rota is None:
        return "mend the log, or say which part of it to use, and report again."
    if answers.done is None or not has_outcomes(report):
        return "serve everyone in turn, and record how each serving went."
    if found and not found.is_shown:
        if answers.advice == "service seems to harm":
            return "find out why outcomes are worse with service than without, before serving more."
        return (
            "no gain is shown, so there is no reason yet to change whom you serve. Go on recording "
            f"outcomes, and ask whether a gain of at most {up(found.upper, _places(report))} is "
            "worth the cost."
        )
    shares, whole = [answers.rota.share, answers.done.share], "the best welfare"
    if found:
        shares, whole = [found.rota_share or 0, found.done_share or 0], "the possible gain"
    rota, done = (f"reaches an estimated {percent(min(s, 1))} of {whole}" for s in shares)
    return {
        "keep the rota": f"keep the rota, which {rota}.",
        "carry on": f"carry on as you are, which {done}.",
        "use a rota": f"change to an even rota, which {rota}.",
        "use the advised policy": f"move towards the advised policy. An even rota {rota}.",
        "cannot tell yet": "the log cannot tell yet whether a change would do better. Serve as "
        "you do now, and go on recording outcomes.",
    }[answers.advice]


def estimates(report: Findings) -> list[str]:
    """Answers from the estimated means."""
    if not has_outcomes(report):
        return ["There is nothing to estimate from until outcomes arrive."]
    likely = f", and likely from {' to '.join(map(near, report.likely))}" if report.likely else ""
    lines = [f"Allowing for luck, the best welfare is about {near(report.estimate)}{likely}."]
    if has_tradeoff(report) and report.estimate:
        lines += [*_shares(report), _costs(report)]
    if forecast := _forecast(report):
        lines.append(forecast)
    if unseen := _unseen(report):
        lines.append(
            f"Where no outcome is known, as for {some(unseen)}, estimates use the average of the "
            "others."
        )
    return lines


def _shares(report: Findings) -> list[str]:
    answers, k = report.answers, report.settings.k
    line = "The log cannot tell yet which policy reaches that."
    if has_advised(report):
        line = "The advised policy aims at that."
    line += " An even rota serves everyone equally often"
    if answers.rota and not report.gain:  # whose shares open the report
        line += f", and reaches an estimated {percent(answers.rota.share)} of the best welfare"
        line += f"; what was done reaches {percent(answers.done.share)}" if answers.done else ""
    lines, service = [f"{line}."], answers.service
    if answers.done is None:
        return lines
    never = service["individual"][service["served"] == 0].tolist()
    if never and answers.done.share == 0:
        lines.append(f"That is because {some(never)} went without service.")
    if answers.done.share > 1.005:
        lines.append("What was done did not keep to the floors and caps.")
    if abs((pace := service["served"].sum() / answers.rounds) / k - 1) > 0.1:
        lines.append(f"The log has {near(pace)} served a round; what was done is scaled to {k:,}.")
    return lines


def _costs(report: Findings) -> str:
    answers = report.answers
    line = (
        f"This much fairness costs about {percent(answers.fairness_cost)} of the average outcome, "
        "against serving those who seem to gain most"
    )
    if answers.limits_cost is None:
        return f"{line}."
    return (
        f"{line} as often as the limits allow. The floors and caps themselves cost about "
        f"{percent(answers.limits_cost)} of the best welfare."
    )


def _forecast(report: Findings) -> str | None:
    if not (report.likely and report.verdict and report.verdict.status == "undecided"):
        return None
    if report.answers.rounds_to_decide:
        rounds = counted(report.answers.rounds_to_decide, "more round")
        verdict = "met" if report.estimate > report.verdict.target else "out of reach"
        return f"If outcomes go on as they have, roughly {rounds} should show the target {verdict}."
    if _unseen(report):
        return "How many more rounds will decide the target is unknown until all are observed."
    if report.likely.lower <= report.verdict.target <= report.likely.upper:
        return "The target is so near the estimate that more rounds may never decide it."
    return "The log cannot tell how many more rounds will decide the target."


def _unseen(report: Findings) -> list[str]:
    """Who has no outcome, with the resource or, if there is a baseline, without it."""
    table = report.individuals
    return table["individual"][table.filter(regex="count$").eq(0).any(axis=1)].tolist()


# Numbers as a report prints them.


def percent(share: float) -> str:
    """A whole number of per cent, which is 0 or 100 only if that is all but exact.

    >>> percent(0.996), percent(0.9999), percent(0.124), percent(0.003)
    ('99%', '100%', '12%', '0.3%')
    """
    if 0.0005 <= share < 0.01:
        return f"{share:.1%}"
    if abs(share) < 0.0005:
        return "0%"  # with no sign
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
