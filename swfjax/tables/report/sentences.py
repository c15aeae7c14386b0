"""The sentences that a report's text and its page share."""

import decimal
import math
import unicodedata

from swfjax.catalogue import FAMILIES
from swfjax.tables.reading.messages import counted, some
from swfjax.tables.report.findings import (
    AS_GOOD,
    Alternative,
    Answers,
    Bounded,
    Evaluation,
    Findings,
    Gain,
    Verdict,
)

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


def alarm(report: Findings) -> str | None:
    """What a reader must know before believing any figure."""
    if report.repeats:
        return (
            "NO GUARANTEE HOLDS. The log seems to count some servings twice, so nothing is proved "
            "from it until the repeats are kept or dropped. Read the figures as a description."
        )
    if report.contradicted:
        empty = report.individuals["individual"][empty_intervals(report)].tolist()
        whose = f"No single mean fits the outcomes of {some(empty)}" if empty else "No means fit"
        cause = "they may drift, depend on each other or be out of order"
        cause = f"outcomes {report.drift}" if report.drift else cause
        return f"NO GUARANTEE HOLDS. {whose}: {cause}. Read the figures as a description."
    if report.drift:
        late = ""
        if is_drift_lateness(report):
            late = "Outcomes that have yet to arrive could explain that. "
        return (
            f"Outcomes {report.drift}. {late}The figures below mix the time before with the time "
            "after, so nothing is guaranteed or decided. Do not rely on them for what comes next."
        )
    return None


def cautions(report: Findings) -> list[str]:
    return [f"Take care: {printable(caution)}" for caution in report.cautions]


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
    if report.worst_value is not None:
        lines.insert(
            0,
            "Lower is better, so every outcome, welfare and target here is a distance below "
            f"{report.worst_value:,.12g}, the worst value of the range.",
        )
    if not has_baseline(report):
        worst = "" if report.worst_value is None else ", the same as the worst value"
        lines.append(f"A round without service counts as 0{worst}.")
    if has_limits(report):
        lines.append(
            "The best, safe and advised policies and the rota keep to the floors and caps."
        )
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


def is_bounded(report: Findings) -> bool:
    """Whether there are bounds to show, if only for outcomes that had been steady."""
    return not (report.contradicted or report.repeats)


def has_outcomes(report: Findings) -> bool:
    return bool(report.individuals["count"].any())


def has_advice(report: Findings) -> bool:
    """Whether to show whom the advised policy serves. With no gain shown, that is only luck."""
    return has_outcomes(report) and (report.gain is None or report.gain.is_shown)


def has_baseline(report: Findings) -> bool:
    return "baseline_mean" in report.individuals


def has_limits(report: Findings) -> bool:
    return report.answers is not None and report.answers.limits_cost is not None


def is_drift_lateness(report: Findings) -> bool:
    return report.missing is not None and report.missing.explain_drift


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


# What the programme adds to having none.


def gain(report: Findings, score: str = "welfare") -> list[str]:
    """The answer to "does it help?". `score` is what the first sentence calls welfare."""
    found = report.gain
    if found is None or not is_bounded(report) or not has_outcomes(report):
        return []
    places = _places(report)
    sure = "If outcomes were steady" if report.drift else f"With {confidence(report)} confidence"
    without = (
        f"Without any programme, {score} would be about {near(found.without.estimate)}. {sure}, it "
        f"is {_between(found.without)}."
    )
    adds = f"the best policy{within_limits(report)} adds about {near(found.estimate, places)}"
    if found.likely:
        adds += f", and likely from {' to '.join(near(end, places) for end in found.likely)}"
    lower, upper = down(found.lower, places), up(found.upper, places)
    if not found.is_shown and not report.drift:
        return [
            without,
            "No gain from the programme is shown, as any that appears could be luck. That does "
            f"not prove that there is none. {sure}, the gain could be anywhere from {lower} to "
            f"{upper}. As a best guess, {adds}.",
        ]
    lines = [without, f"To that, {adds}. {sure}, it adds between {lower} and {upper}."]
    if found.is_shown and found.lower <= 0:
        lines[-1] += " So a gain is likely, but not yet guaranteed."
    return [*lines, _shares_of_gain(report, found)] if found.is_shown else lines


def _places(report: Findings) -> int:
    """A gain gets as many decimal places as the welfare has."""
    return max(3 - math.floor(math.log10(report.upper)), 0) if report.upper > 0 else 4


def _shares_of_gain(report: Findings, found: Gain) -> str:
    names = ["an even rota", "what was done", *(printable(each.name) for each in report.policies)]
    shares = [found.rota_share, found.done_share, *found.policy_shares]
    *others, last = [
        f"{percent(share)} for {name}"
        for name, share in zip(names, shares, strict=True)
        if share is not None
    ]
    listed = f"{', '.join(others)} and {last}" if others else last
    return f"The estimated share of that gain is {listed}."


# What the log proves.


def best(report: Findings) -> str:
    return f"The best possible welfare{within_limits(report)} {_range(report, report)}"


def widened(report: Findings) -> list[str]:
    if not report.widened_by:
        return []
    names = printable(some(list(report.widened_by)))
    return [f"The bounds are so wide mostly because of {names}, with few outcomes."]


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
        lowers = [policy.lower for policy in report.policies]
        lowers += [report.answers.done.lower] if report.answers and report.answers.done else []
        lowers += [report.gain.without.lower] if report.gain else []
        if max(lowers, default=0) > report.guaranteed * (1 + 1e-6):
            return (
                f"Of the policies that keep to the {counted(report.settings.k, 'place')} and to "
                f"any floors and caps, the one {where} guarantees most: a welfare of {welfare}."
            )
        if not report.individuals["safe_probability"].any():
            return f"No policy yet guarantees more than serving nobody: a welfare of {welfare}."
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


def _between(bounded: Findings | Evaluation | Alternative | Bounded) -> str:
    return f"between {down(bounded.lower)} and {up(bounded.upper)}"


def _range(report: Findings, of: Findings | Evaluation) -> str:
    bounds = f"is {_between(of)}" if is_bounded(report) else "cannot be bounded"
    if not has_outcomes(report):
        return f"{bounds}."
    return f"{bounds}; the estimate is {near(of.estimate)}."


# What the log suggests, and what to do next.


def next_step(report: Findings) -> str:
    """Mend whatever spoils the log; or else follow the advice."""
    return f"What to do next: {_repair(report) or _advice(report)}"


def _repair(report: Findings) -> str | None:
    if report.repeats:
        return "settle whether the repeated rows are true servings, and report again."
    if is_drift_lateness(report):
        return "collect the outcomes that are late, and report again."
    if report.drift:
        return "find out what changed, and report again on the rounds since then."
    if report.contradicted:
        return "check the log's order and its outcomes, and report again."
    if report.missing and report.missing.verdict_survives is False:
        return "collect the missing outcomes before relying on the verdict."
    return None


def _advice(report: Findings) -> str:
    answers = report.answers
    if answers is None or answers.done is None or not has_outcomes(report):
        return "serve everyone in turn, and record how each serving went."

    if report.gain and not report.gain.is_shown:
        return (
            "no gain is shown, so there is no reason yet to change whom you serve. Go on recording "
            "outcomes, and ask whether a gain of at most "
            f"{up(report.gain.upper, _places(report))} is worth the cost."
        )
    rota, done, whole = answers.rota.share, answers.done.share, "the best welfare"
    if found := report.gain:
        rota, done, whole = found.rota_share or 0, found.done_share or 0, "the possible gain"
    action, share = {
        "keep the rota": ("keep the rota", rota),
        "carry on": ("carry on as you are", done),
        "use a rota": ("change to an even rota", rota),
        "use the advised policy": ("move towards the advised policy", rota),
    }[answers.advice]
    reaches = f"reaches an estimated {percent(min(share, 1))} of {whole}"
    if answers.advice == "use the advised policy":
        return f"{action}. An even rota {reaches}."
    if share >= AS_GOOD:
        return f"{action}, which {reaches}."
    return f"{action} for the present, as the advised policy's lead may still be luck."


def estimates(report: Findings) -> list[str]:
    """Answers from the estimated means."""
    if not has_outcomes(report):
        return ["There is nothing to estimate from until outcomes arrive."]
    lines, answers = [_estimate(report)], report.answers
    if not has_advice(report):
        lines.append("No policy is advised until a gain is shown.")
    elif answers and report.estimate:
        lines += [_shares(report, answers), *_of_what_was_done(report, answers), _costs(answers)]
    if answers and (forecast := _forecast(report, answers)):
        lines.append(forecast)
    if unseen := _unseen(report):
        lines.append(
            f"Where no outcome is known, as for {some(unseen)}, estimates use the average of the "
            "others."
        )
    return lines


def _estimate(report: Findings) -> str:
    line = f"Allowing for luck, the best welfare is about {near(report.estimate)}"
    if report.likely:
        line += f", and likely from {near(report.likely.lower)} to {near(report.likely.upper)}"
    return f"{line}."


def _shares(report: Findings, answers: Answers) -> str:
    if report.gain:  # whose shares open the report
        return "The advised policy aims at that. An even rota serves everyone equally often."
    also = f", and what was done {percent(answers.done.share)}" if answers.done else ""
    return (
        "The advised policy aims at that. An even rota, which serves everyone equally often, "
        f"reaches an estimated {percent(answers.rota.share)} of the best welfare{also}."
    )


def _of_what_was_done(report: Findings, answers: Answers) -> list[str]:
    lines, service, k = [], answers.service, report.settings.k
    never = service["individual"][service["served"] == 0].tolist()
    if never and answers.done and answers.done.share == 0:
        lines.append(f"That is because {some(never)} went without service.")
    if answers.done and answers.done.share > 1.005:
        lines.append("What was done did not keep to the floors and caps.")
    pace = service["served"].sum() / answers.rounds
    if answers.done and abs(pace / k - 1) > 0.1:
        lines.append(f"The log has {near(pace)} served a round; what was done is scaled to {k:,}.")
    return lines


def _costs(answers: Answers) -> str:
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


def _forecast(report: Findings, answers: Answers) -> str | None:
    if not (report.likely and report.verdict and report.verdict.status == "undecided"):
        return None
    if answers.rounds_to_decide:
        rounds = counted(answers.rounds_to_decide, "more round")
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
