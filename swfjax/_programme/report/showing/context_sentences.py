"""Sentences on what a report is about and what it assumes, which its text and its page share."""

import math
import unicodedata

from swfjax._common.catalogue import FAMILIES
from swfjax._programme.report.findings import Findings
from swfjax._programme.report.showing.digits import up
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
