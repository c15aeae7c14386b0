"""Sentences on what a log suggests and what to do next, which the text and the page share."""

from swfjax._programme.report.findings import AS_GOOD, Alternative, Answers, Findings
from swfjax._programme.report.showing.context_sentences import has_outcomes, is_drift_lateness
from swfjax._programme.report.showing.digits import near, percent
from swfjax._reading.messages import counted, some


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

    if answers.advice == "use the advised policy":
        return f"move towards the advised policy. An even rota {_reaches(answers.rota)}."
    action, policy = {
        "keep the rota": ("keep the rota", answers.rota),
        "carry on": ("carry on as you are", answers.done),
        "use a rota": ("change to an even rota", answers.rota),
    }[answers.advice]
    if policy.share >= AS_GOOD:
        return f"{action}, which {_reaches(policy)}."
    return f"{action} for the present, as the advised policy's lead may still be luck."


def _reaches(policy: Alternative) -> str:
    return f"reaches an estimated {percent(min(policy.share, 1))} of the best welfare"


def estimates(report: Findings) -> list[str]:
    """Answers from the estimated means."""
    if not has_outcomes(report):
        return ["There is nothing to estimate from until outcomes arrive."]
    lines, answers = [_estimate(report)], report.answers
    if answers and report.estimate:
        lines += [_shares(answers), *_of_what_was_done(report, answers), _costs(answers)]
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


def _shares(answers: Answers) -> str:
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
    if abs(pace / k - 1) > 0.1:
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
