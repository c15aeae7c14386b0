"""The cost of every family, learner, serving, oracle and monitor, with a baseline and limits too.

A case's parts suggest a cost: that of the plain case, plus what each option adds to it alone. This
flags the cases that take over 20 times as much. Each case must be compiled, so by default it times
every option alone and enough combinations that any two options that could slow each other meet.
"""

import argparse
import itertools
import time
from collections.abc import Iterator
from typing import NamedTuple

import jax

import swfjax as sj
from benchmarks import cases
from benchmarks.common import (
    FAMILIES,
    keys,
    print_header,
    print_machine,
    print_row,
    rounded,
    welfare,
)

TOO_SLOW = 20
LOOK_EVERY = 30  # rounds, as when 2,000 are recorded at the default 64 points
LEAST_SECONDS = 0.2
GRADIENT_RUNS = 1
# These cost so much that they would hide what two other options cost together.
COSTLY = {"sort", "gradient", "joint", "betting"}
# A learner only hands means to the oracle, and the monitor never sees it.
APART = [{"learner", "oracle"}, {"learner", "monitor"}]
PLAIN = FAMILIES[0]
# For each axis of the grid its choices, where "" is the default.
AXES = [FAMILIES, *(("", *words) for words in cases.OPTIONS.values())]


class Cost(NamedTuple):
    compiling: float  # CPU seconds
    round: float  # CPU microseconds for a round of one run


def case_of(choices: tuple[str, ...]) -> str:
    return "+".join(filter(None, choices))


def alone(word: str) -> str:
    return word if word in FAMILIES else f"{PLAIN}+{word}"


def single_options() -> list[str]:
    return [alone(word) for word in (*FAMILIES, *cases.ARGUMENT_OF)]


def every_combination() -> list[str]:
    return [case_of(choices) for choices in itertools.product(*AXES)]


def pairs_shown_by(case: str) -> set[tuple[str, str]]:
    """The pairs of options whose joint cost would show in this case's time."""
    words = [word for word in case.split("+") if word != PLAIN]
    costly = COSTLY.intersection(words)

    def shows(pair: tuple[str, str]) -> bool:
        arguments = {cases.ARGUMENT_OF.get(word) for word in pair}
        return costly <= set(pair) and arguments not in APART

    return set(filter(shows, itertools.combinations(words, 2)))


def covering_pairs() -> Iterator[str]:
    """Greedily, the case in which most pairs meet for the first time, until all have met."""
    unmet_in = {case: pairs_shown_by(case) for case in every_combination()}
    while any(unmet_in.values()):
        best = max(unmet_in, key=lambda case: (len(unmet_in[case]), -case.count("+")))
        met = unmet_in[best]
        unmet_in = {case: unmet - met for case, unmet in unmet_in.items()}
        yield best


def measure(case: str, n: int, runs: int, horizon: int) -> Cost:
    family, options = cases.parse(case, n)
    population, seeds = jax.block_until_ready((sj.populations.standard(n), keys(runs)))
    # A monitor's cost is that of its looks, so they come at a fixed rate.
    recorded = range(horizon, 0, -LOOK_EVERY)[::-1]

    def run(key: jax.Array, q: jax.Array, k: jax.Array) -> tuple:
        swf = welfare(family, q, n)
        found = sj.simulate(key, swf, population, k, horizon, rounds=list(recorded), **options)
        return found.regret, found.evidence

    arguments = seeds, jax.numpy.full(runs, -2.0), jax.numpy.full(runs, n / 5)
    start = time.process_time()
    compiled = jax.jit(jax.vmap(run)).lower(*arguments).compile()
    compiling, calls, start = time.process_time() - start, 0, time.process_time()
    while not calls or time.process_time() - start < LEAST_SECONDS:
        regret, _ = jax.block_until_ready(compiled(*arguments))
        calls += 1
    each = 1e6 * (time.process_time() - start) / (calls * runs * horizon)
    if not jax.numpy.isfinite(regret).all():
        raise RuntimeError(f"{case} gave a regret of NaN at n = {n}")
    jax.clear_caches()  # each compiled program takes memory maps, of which a process has few
    return Cost(compiling, each)


def suggested(case: str, costs: dict[str, Cost]) -> float:
    plain = costs[PLAIN].round
    return plain + sum(max(costs[alone(word)].round - plain, 0) for word in case.split("+"))


def print_costs(chosen: list[str], n: int, runs: int, horizon: int) -> None:
    words = {word for case in chosen for word in case.split("+")}
    parts = [case for case in single_options() if case.split("+")[-1] in {PLAIN, *words}]
    print_header(f"n = {n}", "Runs", "Compiling, s", "A round, µs", "Over plain", "Over its parts")
    costs: dict[str, Cost] = {}
    for case in dict.fromkeys(parts + chosen):
        # The gradient oracle is so slow that a few runs must do. It gains little from a batch.
        batch = min(runs, GRADIENT_RUNS) if "gradient" in case else runs
        costs[case] = cost = measure(case, n, batch, horizon)
        excess = cost.round / suggested(case, costs)
        verdict = "" if case in parts else f"{excess:.1f}×" + " **too slow**" * (excess > TOO_SLOW)
        over_plain = f"{rounded(cost.round / costs[PLAIN].round)}×"
        print_row(case, batch, f"{cost.compiling:.1f}", rounded(cost.round), over_plain, verdict)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.grid", description=__doc__)
    parser.add_argument(
        "cases", nargs="*", help="only these, such as Gini+baseline, and their parts"
    )
    parser.add_argument("--full", action="store_true", help="every combination, which takes hours")
    parser.add_argument("--n", type=int, nargs="+", default=[50, 500])
    parser.add_argument("--runs", type=int, default=32)
    parser.add_argument("--horizon", type=int, default=LOOK_EVERY)
    given = parser.parse_args()
    combinations = every_combination() if given.full else covering_pairs()
    chosen = given.cases or [*single_options(), *combinations]

    jax.config.update("jax_enable_compilation_cache", False)
    print_machine()
    for n in given.n:
        print_costs(chosen, n, given.runs, given.horizon)


if __name__ == "__main__":
    main()
