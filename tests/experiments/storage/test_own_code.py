"""Stored runs are said to be stale when a user's own code has changed, and only then."""

import functools
import json

import pytest
from experiments.stored_sweeps import every_part, interrupted

import swfjax as sj
from swfjax.experiments.storage.own_code import changes, fingerprints

NOTEBOOK = '''
from typing import Any, NamedTuple
import jax, jax.numpy as jnp, swfjax as sj

BONUS = 1.0
scale = "only shares the name of an attribute"
KEY = jax.random.key(5)
POPULATION = sj.populations.Bernoulli([0.5, 0.25])

@jax.jit
def optimism(count):
    return BONUS / (1 + count)

class Mine(NamedTuple):
    scale: Any
    warm_up = False

    def init(self, n):
        return jnp.zeros(n)

    def policy(self, key, count, oracle):
        """Serves the least served."""
        return oracle(self.scale * optimism(count))  # a comment

    def update(self, count, served, utilities):
        return count + served

def unused():
    return 3

def run(key, spread=2):
    return {"x": spread * Mine(2.0).scale + POPULATION.sample(KEY)}
'''


def notebook(old="", new=""):
    assert old in NOTEBOOK
    namespace = {"__name__": "__main__"}
    exec(NOTEBOOK.replace(old, new) if old else NOTEBOOK, namespace)
    return namespace


@pytest.mark.parametrize(
    ("old", "new", "in_learner", "in_run"),
    [
        ("count + served", "count + 2 * served", "update", "update"),
        ("(1 + count)", "(2 + count)", "optimism", "optimism"),
        ("BONUS = 1.0", "BONUS = 1.5", "BONUS", "BONUS"),
        ("warm_up = False", "warm_up = True", "Mine.warm_up", "Mine.warm_up"),
        ("[0.5, 0.25]", "[0.5, 0.75]", None, "POPULATION"),
        ("spread=2", "spread=3", None, "default 0 of run"),
        ("# a comment", "\n\n# another", None, None),
        ("Serves the least served.", "Reworded.", None, None),
        ("key(5)", "key(6)", None, "KEY"),
        ("only shares", "shares", None, None),
        ("return 3", "return 4", None, None),
    ],
)
def test_a_change_is_found_wherever_a_part_can_reach_it(old, new, in_learner, in_run):
    def of(code):
        parts = {"learner": [{"inside": code["Mine"](1.0)}], "run": functools.partial(code["run"])}
        return json.loads(json.dumps(fingerprints(parts)))

    found = changes(of(notebook()), of(notebook(old, new)))
    assert (found.get("learner"), found.get("run")) == (in_learner, in_run)


def test_nothing_of_swfjax_or_jax_is_in_a_fingerprint():
    assert fingerprints(every_part()) == {}
    (entries,) = fingerprints({"run": notebook()["run"]})["run"].values()
    functions = {name for name in entries if name.isidentifier() and name.islower()}
    assert functions == {"run", "optimism", "init", "policy", "update"}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("finished", [True, False])
def test_a_grid_goes_on_warning_of_runs_from_other_code(tmp_path, finished):
    def call(code, seeds):
        return sj.experiments.grid(code["run"], {}, seeds=seeds, block_size=2, out=tmp_path)

    with interrupted(blocks=9 if finished else 1):
        call(notebook(), 4)
    if finished:
        call(notebook(), 4)
    for seeds in (4, 6, 6):
        with pytest.warns(UserWarning, match=r"`run` is not what it was .*\(changed: run\)"):
            call(notebook("Mine(2.0)", "Mine(3.0)"), seeds)


@pytest.mark.slow
def test_a_sweep_warns_of_an_edited_learner(tmp_path):
    def call(code):
        learners = {"mine": code["Mine"](1.0)}
        return sj.sweep(code["POPULATION"], k=1, learner=learners, seeds=1, horizon=2, out=tmp_path)

    first = call(notebook())
    with pytest.warns(UserWarning, match=r"the learner 'mine' is not .*changed: update") as said:
        assert call(notebook("count + served", "count")).identical(first)
    assert said[0].filename == __file__
