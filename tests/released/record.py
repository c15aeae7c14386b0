"""What a release offers and computes. Run under that release, this script writes the pins."""

import dataclasses
import inspect
import json
import operator
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import typer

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
    found = sj.tables.report(LOG, 2, confidence="betting")
    return {"welfare": [found.lower, found.estimate, found.upper], "ends": found.individuals.upper}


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
}


def stored_sweep(out):
    learners = {"paper": "ucb", "own": sj.learners.UCB(sj.confidence.Betting(grid=20))}
    return sj.sweep(beta(), q=[-2, 0], k=2, learner=learners, seeds=2, horizon=30, out=out)


def _write(name, content):
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
    (HERE / name).write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    _write("names.json", {name: offer(name) for name in public_names()})
    _write("flags.json", flags())
    results = {name: compute() for name, compute in SEEDED.items()}
    _write(
        "results.json",
        {
            name: {
                part: np.asarray(values, float).round(7).tolist() for part, values in found.items()
            }
            for name, found in results.items()
        },
    )
    stored_sweep(HERE / "sweep")
