"""What a release offers and computes.

Run under a release, from `tests/`, `python -m released.record` writes its pins into a folder named
for its version. Version 0.1.0 is commit 0787bea, 0.2.0 is a3543dd, and 0.3.0 is 2170036.
"""

import dataclasses
import inspect
import json
import operator
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import typer
from experiments.stored_sweeps import interrupted

import swfjax as sj
from swfjax.cli.main import app

HERE = Path(__file__).parent
MODULES = (
    *("confidence", "experiments", "inference", "learners", "oracles"),
    *("populations", "rounding", "simulation", "tables", "welfare"),
)
WEIGHTS = [5.0, 4.0, 3.0, 2.0, 1.0]
LOG = pd.DataFrame(
    {
        "individual": list("abcde") * 12,
        "utility": (np.arange(60) * 37 % 101 / 200 + np.tile([0.0, 0.1, 0.2, 0.3, 0.4], 12)),
        "round": np.repeat(np.arange(1, 13), 5),
    }
)


def public_names():
    inner = (f"{module}.{name}" for module in MODULES for name in getattr(sj, module).__all__)
    return [*sj.__all__, *inner]


def offer(name):
    """The parameters, fields and members through which programs use a public name."""
    thing = operator.attrgetter(name)(sj)
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, Warning)):
        return {"parameters": [], "fields": None, "members": []}
    parameters = [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(thing).parameters.values()
    ]
    members = [*dir(thing)] if isinstance(thing, type) else []
    if dataclasses.is_dataclass(thing):
        members += [field.name for field in dataclasses.fields(thing)]
    return {
        "parameters": parameters,
        "fields": list(thing._fields) if hasattr(thing, "_fields") else None,
        "members": sorted({member for member in members if not member.startswith("_")}),
    }


def flags():
    commands = typer.main.get_command(app).commands
    return {
        name: sorted(flag for each in command.params for flag in each.opts if flag[0] == "-")
        for name, command in commands.items()
    }


def beta():
    return sj.populations.standard(5)


def simulated(swf, population, **options):
    run = sj.simulate(jax.random.key(7), swf, population, 2, 40, rounds=[2, 10], **options)
    found = {"regret": run.regret, "counts": run.counts}
    return found if run.evidence is None else found | run.evidence._asdict()


def draws():
    key, means = jax.random.key(3), np.linspace(0.1, 0.9, 5)
    populations = {
        "beta": beta(),
        "bernoulli": sj.populations.Bernoulli(means),
        "gaussian": sj.populations.Gaussian(means, 0.5),
        "empirical": sj.populations.Empirical([np.arange(size) / 9 for size in range(5, 10)]),
    }
    found = {name: population.sample(key) for name, population in populations.items()}
    return found | {"served": sj.dependent_round(key, np.linspace(0, 1, 21))}


def decisions():
    tables = {
        name: sj.tables.next_round(LOG, 2, learner=name, seed=11).table
        for name in ("ucb-betting", "thompson")
    }
    return {
        f"{name} {column}": table[column]
        for name, table in tables.items()
        for column in ("probability", "served")
    }


def reported():
    return _bounds_of(sj.tables.report(LOG, 2, confidence="betting"))


def _bounds_of(found):
    """The released estimate took the observed means for true, so they give it still."""
    estimate = sj.optimal_welfare(sj.WPM(np.ones(5), -2), found.individuals["mean"].to_numpy(), 2)
    return {"welfare": [found.lower, estimate, found.upper], "ends": found.individuals.upper}


def own_loop():
    allocator, population = sj.Allocator(sj.Kolm(WEIGHTS, -2), serving="even"), beta()

    def one_round(state, keys):
        state, choice = allocator.choose(keys[0], state, 2)
        return allocator.observe(state, choice.served, population.sample(keys[1])), choice

    keys = jax.random.split(jax.random.key(5), (12, 2))
    return jax.lax.scan(one_round, allocator.init(5), keys)[1]._asdict()


def policies():
    means, baseline = [0.3, 0.9, 0.5, 0.2, 0.7], [0.1, 0.2, 0.6, 0.0, 0.3]
    families = sj.WPM(WEIGHTS, -2), sj.Kolm(WEIGHTS, -2), sj.Gini(WEIGHTS)
    return {
        f"{type(swf).__name__} by {method}": [
            sj.allocate(swf, means, 1.5, without, method=method) for without in (None, baseline)
        ]
        for swf in families
        for method in ("sort", "search")
    }


def even_decision():
    table = sj.tables.next_round(LOG, 2, learner="bayes", serving="even", seed=11).table
    return {column: table[column] for column in ("probability", "served")}


def joint_report():
    return _bounds_of(sj.tables.report(LOG, 2, confidence="joint"))


LIMITS = ([0.1, 0.0, 0.2, 0.0, 0.3], [0.9, 1.0, 0.5, 0.6, 0.3])


def replay():
    return sj.populations.Replay(LOG.utility.to_numpy().reshape(12, 5), window=3)


def changing():
    return sj.populations.Changing(
        [np.linspace(0.1, 0.9, 5), np.linspace(0.8, 0.3, 5)], 0.2, period=7
    )


def changing_draws():
    key = jax.random.key(3)
    return {"changing": changing().at(9).sample(key), "replay": replay().at(9).sample(key)}


def limited_policies():
    means, baseline = [0.3, 0.9, 0.5, 0.2, 0.7], [0.1, 0.2, 0.6, 0.0, 0.3]
    families = sj.WPM(WEIGHTS, -2), sj.Kolm(WEIGHTS, -2), sj.Gini(WEIGHTS)
    return {
        type(swf).__name__: [
            sj.allocate(swf, means, 1.5, without, limits=LIMITS) for without in (None, baseline)
        ]
        for swf in families
    }


def slope_in_q():
    def regret(q):
        return simulated(sj.WPM(WEIGHTS, q), beta())["regret"]

    return {"slope": jax.jacfwd(regret)(-2.0)}


def limited_decision():
    table = sj.tables.next_round(LOG, 2, learner="tracking", floor=0.25, seed=11).table
    return {column: table[column] for column in ("probability", "served")}


SEEDED = {
    "draws": draws,
    "paper": lambda: simulated(sj.WPM(WEIGHTS, -2), beta()),
    "thompson with a baseline": lambda: simulated(
        sj.Kolm(WEIGHTS, -2),
        beta(),
        learner=sj.learners.Thompson(),
        baseline=sj.populations.Beta([1, 2, 1, 2, 1], 6),
    ),
    "monitored": lambda: simulated(
        sj.Gini(WEIGHTS),
        beta(),
        learner=sj.learners.Greedy(),
        monitor=sj.inference.Monitor(sj.confidence.Betting(), threshold=0.5),
    ),
    "relaxed": lambda: simulated(sj.WPM(WEIGHTS, -2), beta(), relaxed=True),
    "next": decisions,
    "report": reported,
    "own loop": own_loop,
    "policies": policies,
    "bayes served evenly": lambda: simulated(
        sj.WPM(WEIGHTS, -2), beta(), learner=sj.learners.EmpiricalBayes(), serving="even"
    ),
    "joint monitor": lambda: simulated(
        sj.WPM(WEIGHTS, -2), beta(), monitor=sj.inference.Monitor(sj.confidence.Joint())
    ),
    "next served evenly": even_decision,
    "joint report": joint_report,
    "changing draws": changing_draws,
    "policies within limits": limited_policies,
    "tracking within limits": lambda: simulated(
        sj.WPM(WEIGHTS, -2), changing(), learner=sj.learners.Tracking(), limits=LIMITS
    ),
    "slope in q": slope_in_q,
    "next within limits": limited_decision,
}


def stored_sweep(out):
    learners = {"paper": "ucb", "own": sj.learners.UCB(sj.confidence.Betting(grid=20))}
    return sj.sweep(beta(), q=[-2, 0], k=2, learner=learners, seeds=2, horizon=30, out=out)


def even_sweep(out):
    """Four blocks, with the parts that came after 0.1.0."""
    learners = {"bayes": "bayes", "own": sj.learners.UCB(sj.confidence.Joint())}
    grid = {"q": [-2, 0], "k": 2, "learner": learners, "seeds": 2, "horizon": 30}
    return sj.sweep(beta(), **grid, serving="even", block_size=2, workers=1, out=out)


def tracking_sweep(out):
    """Four blocks, with the parts that came after 0.2.0."""
    learners = {"by name": "tracking", "own": sj.learners.Tracking()}
    grid = {"q": [-2, 0.5], "k": 2, "learner": learners, "seeds": 2, "horizon": 30}
    return sj.sweep(replay(), **grid, limits=LIMITS, block_size=2, workers=1, out=out)


def every_part():
    """Sweeps that between them record each part of 0.3.0, as a population or in a learner."""
    populations, cs, learners = sj.populations, sj.confidence, sj.learners
    sequences = [cs.Stitched(), cs.EmpiricalBernstein(), cs.Betting(), cs.Joint()]
    parts = [learners.EmpiricalBayes(), learners.Tracking(), learners.Thompson()]
    parts += [learners.Greedy(), learners.Fixed([0.2] * 5), *map(learners.UCB, sequences)]
    empirical = populations.Empirical([np.arange(size) / 9 for size in range(5, 10)])
    bernoulli = populations.Bernoulli([0.2] * 5)
    return {
        "learners": {"population": beta(), "k": 1, "learner": dict(enumerate(parts))},
        "changing": {"population": changing(), "baseline": replay(), "k": 2, "limits": LIMITS},
        "monitor": {"population": empirical, "k": 2, "monitor": cs.Joint(), "threshold": 0.1},
        "welfare": {"population": bernoulli, "k": 2, "welfare": sj.Gini(WEIGHTS)},
        "oracle": {"population": changing().at(0), "k": 2, "oracle": "sort", "serving": "even"},
    }


def _description(arguments):
    """What a sweep writes of itself before its first block."""
    with tempfile.TemporaryDirectory() as out:
        with interrupted(blocks=0):
            sj.sweep(**arguments, seeds=1, horizon=2, workers=1, out=out)
        return json.loads(Path(out, "results.blocks/experiment.json").read_text())


def _write(path, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


def _rounded(found):
    return {part: np.asarray(values, float).round(7).tolist() for part, values in found.items()}


if __name__ == "__main__":
    pins = HERE / sj.__version__
    pins.mkdir()
    _write(pins / "names.json", {name: offer(name) for name in public_names()})
    _write(pins / "flags.json", flags())
    _write(pins / "results.json", {name: _rounded(compute()) for name, compute in SEEDED.items()})
    _write(pins / "begun.json", {name: _description(each) for name, each in every_part().items()})
    tracking_sweep(pins / "sweep")
    with interrupted(blocks=3):
        tracking_sweep(pins / "unfinished")
