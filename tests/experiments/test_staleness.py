"""Stored runs are used only if they are what the call computes."""

import textwrap
from concurrent import futures

import jax
import numpy as np
import pytest
import xarray as xr
from experiments.disks import contents, interrupted
from experiments.executors import Counting

import swfjax as sj
from swfjax._base.jax_names import enable_x64
from swfjax.experiments import grid, staleness

SCRIPT = """
import argparse, dataclasses, functools, types
from typing import NamedTuple
import jax, jax.numpy as jnp, numpy as np, pandas as pd, swfjax as sj

SCALE = 2.0
table = pd.DataFrame({"mean": [0.2, 0.4, 0.7]})
series = pd.Series([1.0, 2.0])
flags = argparse.Namespace(shift=0.5, smooth=True, mode="sum")
settings = {"power": 2, "nested": {"list": [1, 2]}}
long = np.linspace(0, 1, 5000)
on_device = jnp.linspace(0, 2, 3000)
stream = jax.random.key(5)
noise = np.random.default_rng(1).normal(size=3)
module = types.ModuleType("mine")
module.offset = 0.25
family, activation = sj.WPM, jnp.tanh
UNUSED = 1

@dataclasses.dataclass
class Config:
    rate: float = 0.3
    LIMIT = 9.0
    def half(self):
        return self.rate / 2

class Pair(NamedTuple):
    first: float = 1.5

@jax.jit
def compiled(x):
    return (x * on_device).sum()

def helper(x, gain=3.0):
    return gain * x + 1

def closure(by):
    return lambda x: x - by

config, shifted, bound = Config(), closure(0.75), functools.partial(jnp.maximum, 0.125)

def run(key, a, b, size):
    # The results.
    draws = jax.random.normal(key, (size,))
    welfare = family(jnp.ones(3), -1.0)(table["mean"].to_numpy())
    total = getattr(jnp, flags.mode)(draws) + flags.shift + series.iloc[1] + module.offset
    if flags.smooth:
        total = activation(total)
    total += SCALE * a ** settings["power"] + settings["nested"]["list"][1] * b
    total += (long * a).sum() + compiled(b) + jax.random.uniform(stream) + (noise * a).sum()
    total += jnp.minimum(config.half() * a, Config.LIMIT) + Pair().first
    return {"total": helper(shifted(bound(total))), "welfare": welfare}

axes = {"a": [1.0, 2.0], "b": [3.0], "size": {"one": 2}}
"""
CHANGES = {
    "a global": ("SCALE = 2.0", "SCALE = 2.5"),
    "a global's last digit": ("SCALE = 2.0", "SCALE = 2.000001"),
    "a cell of a DataFrame": ("0.4, 0.7", "0.4, 0.8"),
    "the order of its rows": ("0.2, 0.4, 0.7", "0.4, 0.2, 0.7"),
    "a Series": ("[1.0, 2.0])", "[1.0, 3.0])"),
    "a number in a Namespace": ("shift=0.5", "shift=0.6"),
    "a switch": ("smooth=True", "smooth=False"),
    "the name of a function to look up": ('mode="sum"', 'mode="max"'),
    "a dict": ('"power": 2', '"power": 3'),
    "a nested list": ("[1, 2]}}", "[1, 4]}}"),
    "the middle of a long array": ("on_device = jnp", "long[2500] = 7\non_device = jnp"),
    "a JAX array under jit": ("linspace(0, 2, 3000)", "linspace(0, 2, 3000).at[1500].set(7)"),
    "a random key": ("key(5)", "key(6)"),
    "a NumPy seed": ("default_rng(1)", "default_rng(2)"),
    "an attribute of a module": ("offset = 0.25", "offset = 0.5"),
    "a class of ours": ("= sj.WPM", "= sj.Kolm"),
    "a function of a library": ("jnp.tanh", "jnp.sin"),
    "a field of a dataclass": ("Config(),", "Config(0.4),"),
    "a field's default": ("rate: float = 0.3", "rate: float = 0.4"),
    "a class attribute": ("LIMIT = 9.0", "LIMIT = 8.0"),
    "a method": ("self.rate / 2", "self.rate / 3"),
    "a NamedTuple": ("first: float = 1.5", "first: float = 2.5"),
    "a jitted helper": ("on_device).sum()", "on_device).mean()"),
    "a helper": ("gain * x + 1", "gain * x - 1"),
    "a default argument": ("gain=3.0", "gain=4.0"),
    "a closure": ("closure(0.75)", "closure(0.5)"),
    "a partial": ("maximum, 0.125", "maximum, 0.25"),
    "the distribution": ("random.normal(key", "random.uniform(key"),
    "the use of the key": ("normal(key,", "normal(jax.random.fold_in(key, 1),"),
    "two arguments swapped": ("    draws = ", "    a, b = b, a\n    draws = "),
    "q": ("-1.0)(", "-2.0)("),
    "the weights": ("jnp.ones(3)", "jnp.arange(1.0, 4)"),
    "the meaning of a label": ('"one": 2', '"one": 3'),
    "the name of a result": ('"welfare": welfare', '"value": welfare'),
    "one more result": ('"welfare": welfare', '"welfare": welfare, "a2": a'),
    "the type of a result": ('"welfare": welfare', '"welfare": welfare > 0'),
    "one axis fewer": (
        '"b": [3.0], "size": {"one": 2}}',
        '"size": {"one": 2}}\nrun = functools.partial(run, b=3.0)',
    ),
}
NO_CHANGES = {
    "nothing": ("", ""),
    "a comment": ("# The results.", "# What is kept."),
    "a docstring": ("    # The results.", '    """What is kept."""'),
    "blank lines": ("\ndef run", "\n\n\n\ndef run"),
    "a line broken in two": ("key, (size,))", "\n        key, (size,)\n    )"),
    "the name of a variable": ("draws", "values"),
    "the name of a global": ("SCALE", "FACTOR"),
    "the name of a helper": ("helper", "transform"),
    "the name of a jitted helper": ("compiled", "fast"),
    "the name of the function": (
        "def run(",
        "run = lambda *a, **k: simulate(*a, **k)\ndef simulate(",
    ),
    "an unused global": ("UNUSED = 1", "UNUSED = 2"),
    "an unused column": ("0.7]}", '0.7], "notes": list("abc")}'),
    "a constant worked out otherwise": ("SCALE = 2.0", "SCALE = 4 / 2"),
    "type annotations": ("(key, a, b, size)", "(key, a: float, b: float, size: int)"),
    "whole numbers on an axis": ('"a": [1.0, 2.0]', '"a": [1, 2]'),
}


def study_of(script, out, **options):
    names = {"__name__": __name__}
    exec(script, names)
    return grid(names["run"], names["axes"], seeds=2, out=out, **options)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    out = tmp_path_factory.mktemp("study")
    return out, study_of(SCRIPT, out), contents(out)


@pytest.mark.parametrize("change", CHANGES)
def test_each_kind_of_change_is_refused(stored, change):
    out, _, before = stored
    assert SCRIPT.count(CHANGES[change][0]) == 1
    with pytest.raises(ValueError, match=r"not what this call computes \(size one\)"):
        study_of(SCRIPT.replace(*CHANGES[change]), out)
    assert contents(out) == before


@pytest.mark.parametrize("change", NO_CHANGES)
def test_what_is_no_change_reuses_the_runs(stored, change):
    out, results, before = stored
    assert NO_CHANGES[change][0] in SCRIPT
    with Counting() as executor:
        again = study_of(SCRIPT.replace(*NO_CHANGES[change]), out, executor=executor)
    xr.testing.assert_identical(again, results)
    assert executor.blocks == 0 and contents(out) == before


def test_the_precision_is_a_change(stored):
    with enable_x64(), pytest.raises(ValueError, match="not what this call computes"):
        study_of(SCRIPT, stored[0])


def scaled(out, factors, seeds=2, x=(1.0, 2.0), **options):
    def run(key, factor, x):
        return {"y": factor * x + jax.random.uniform(key) / 100}

    return grid(run, {"factor": factors, "x": x}, seeds=seeds, out=out, **options)


def test_only_the_labels_that_changed_are_named_and_growth_never_mixes_them(tmp_path):
    scaled(tmp_path, {"a": 1, "b": 1, "c": 1})
    with pytest.raises(ValueError, match=r"\(factor b\).*recompute.*keep.*load_dataset"):
        scaled(tmp_path, {"a": 1, "b": 100, "c": 1, "d": 5}, seeds=4)
    assert scaled(tmp_path, {"a": 1, "c": 1}).y.max() < 3


@pytest.mark.parametrize("finished", [True, False])
def test_recomputing_sets_the_old_results_aside(tmp_path, finished):
    with interrupted(writes=99 if finished else 1):
        scaled(tmp_path, {"a": 1}, block_size=1)
    old = contents(tmp_path)
    for factor in (100, 100, 200):
        results = scaled(tmp_path, {"a": factor}, stale="recompute")
        xr.testing.assert_identical(results, scaled(None, {"a": factor}))
    assert contents(tmp_path / "stale-1") == old
    assert xr.load_dataset(tmp_path / "stale-2/results.nc").y.min() // 1 == 100
    assert not (tmp_path / "stale-3").exists()
    assert scaled(tmp_path, {"b": 5}, stale="recompute").factor.values.tolist() == ["b"]


def test_the_users_word_is_taken_and_remembered(tmp_path):
    first = scaled(tmp_path, {"a": 1})
    xr.testing.assert_equal(scaled(tmp_path, {"a": 100}, stale="keep"), first)
    xr.testing.assert_equal(scaled(tmp_path, {"a": 100}), first)
    with pytest.raises(ValueError, match="other axes, results"):
        scaled(tmp_path, {"a": np.ones(2)}, stale="keep")
    with pytest.raises(ValueError, match="other axes, results"):
        axes = {"factor": {"a": 1}, "x": [1.0, 2.0, 3.0]}
        grid(lambda key, factor, x: {"y": x.astype(int)}, axes, seeds=2, out=tmp_path, stale="keep")
    with pytest.raises(ValueError, match="`stale` must be one of"):
        scaled(tmp_path, {"a": 1}, stale=True)


def test_after_an_upgrade_runs_are_replayed_once(tmp_path, monkeypatch):
    def blocks(factor, **options):
        with Counting() as executor:
            found = scaled(tmp_path, {"a": factor}, executor=executor, block_size=2, **options)
        xr.testing.assert_equal(found, first.sel(x=found.x, seed=found.seed))
        return executor.blocks

    first = scaled(tmp_path, {"a": 1}, seeds=50)
    monkeypatch.setattr(sj, "__version__", "99")
    with pytest.raises(ValueError, match=r"\(factor a\)"):
        blocks(1.02)
    # A part vouches only for itself.
    assert [blocks(1 + 1e-6, x=[1.0]), blocks(1 + 1e-6), blocks(1 + 1e-6, seeds=50)] == [1, 2, 0]
    with pytest.raises(ValueError, match=r"\(factor a\)"):
        blocks(1 + 2e-6)


def test_a_replay_reaches_every_label(tmp_path, monkeypatch):
    def study(odd):
        def run(key, a, b):
            return {"y": 1 + (a == odd) + (b == odd)}

        return grid(run, {"a": range(6), "b": range(6, 9)}, seeds=2, out=tmp_path)

    study(-1)
    monkeypatch.setattr(sj, "__version__", "99")
    for odd in (0, 5, 7):
        with pytest.raises(ValueError, match="not what this call computes"):
            study(odd)


def test_runs_agree_within_the_noise_of_pairs_only_while_they_stay_coupled():
    then, noise, unrelated = np.random.default_rng(0).normal(0, 2, (3, 16, 5))
    then += 10
    assert staleness.agree(then, 1.009 * then)
    assert staleness.agree(then, then + noise / 4)
    assert not staleness.agree(then, 1.02 * then)
    assert not staleness.agree(then, 1.1 * then + noise / 4)
    assert not staleness.agree(then, 10 + unrelated)
    assert not staleness.agree(0 * then, 1.0 * (noise > 3))
    assert not staleness.agree(then[:2], (then + noise / 4)[:2])
    assert not staleness.agree(then, np.where(noise > 3, np.nan, then))


def test_what_a_callback_reads_cannot_be_vouched_for(tmp_path):
    def run(key):
        like = jax.ShapeDtypeStruct((), np.float32)
        return {"y": jax.pure_callback(read, like, key.size, vmap_method="sequential")}

    def read(_):
        return np.float32(value)

    value = 1
    assert grid(run, {}, seeds=1, out=tmp_path).y == 1
    value = 2
    with pytest.raises(ValueError, match="calls back to Python"):
        grid(run, {}, seeds=1, out=tmp_path)
    assert grid(run, {}, seeds=1).y == 2


def test_a_helper_that_was_redefined_reaches_a_new_folder(tmp_path):
    class Mine(sj.populations.Bernoulli):
        def sample(self, key):
            return helper(self.means)

    def run(key):
        population, learner = Mine([0.3, 0.9]), sj.learners.Greedy()
        found = sj.simulate(key, sj.WPM([1, 1], 1), population, 1, 10, learner=learner)
        return {"first": found.counts[0]}

    served = []
    for name, helper in {"old": lambda x: x, "new": lambda x: 1 - x}.items():  # noqa: B007
        served.append(grid(run, {}, seeds=1, out=tmp_path / name).first.item())
    assert served == [1, 9]


@pytest.mark.slow
def test_a_worker_that_holds_an_older_import_runs_the_new_program(tmp_path, monkeypatch):
    import importlib
    import multiprocessing

    source = """
    def run(key):
        return {{"y": {}}}
    def load():
        return None
    """
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edited.py").write_text(textwrap.dedent(source.format(1)))
    edited = importlib.import_module("edited")
    with futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        executor.submit(edited.load).result()
        (tmp_path / "edited.py").write_text(textwrap.dedent(source.format(100)))
        importlib.reload(edited)
        assert executor.submit(edited.run, None).result() == {"y": 1}
        assert grid(edited.run, {}, seeds=1, executor=executor).y == 100
