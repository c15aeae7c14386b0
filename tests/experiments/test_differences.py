"""`grid(differences=)`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from experiments.executors import Counting

import swfjax as sj
from swfjax.experiments import grid, summarise


def cubic(key, a, b):
    noise = 10 * jax.random.normal(key)
    return {"y": a**3 * b + noise, "steps": jnp.floor(a + jnp.arange(2) / 2).astype(int)}


def test_differences_have_their_closed_form_whatever_the_noise(dtype):
    steps = {"a": 0.25, "b": lambda b: b / 2}
    results = grid(cubic, {"a": [1, 2], "b": [3.0]}, seeds=3, differences=steps)
    a = results.a.astype(float).broadcast_like(results.y)
    xr.testing.assert_allclose(results.y_by_a, 3 * (3 * a**2 + 0.25**2), rtol=1e-4)
    xr.testing.assert_allclose(results.y_by_b, a**3, rtol=1e-4)
    assert results.steps_by_a.dims == results.steps.dims
    assert results.steps_by_a.sel(a=1, b=3, seed=0).values.tolist() == [2, 0]
    xr.testing.assert_allclose(results.y, grid(cubic, {"a": [1, 2], "b": [3.0]}, seeds=3).y)
    assert summarise(results).y_by_a_error.max() < 1e-3


def test_they_take_one_copy_of_the_run_and_are_stored_and_grown(tmp_path):
    def run(key, a):
        traced.append(a)
        return cubic(key, a, 1)

    def study(values, step=0.5, **options):
        return grid(run, {"a": values}, seeds=2, differences={"a": step}, block_size=2, **options)

    traced = []
    study([1], out=tmp_path)
    assert len(traced) == 1
    with Counting() as executor:
        grown = study([1, 2], out=tmp_path, executor=executor)
    assert executor.blocks == 1
    xr.testing.assert_identical(grown, study([1, 2]))
    with pytest.raises(ValueError, match="not what this call computes"):
        study([1, 2], step=0.25, out=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {
            "learner": sj.learners.Thompson(),
            "monitor": sj.inference.Monitor(sj.confidence.Stitched()),
        },
        {"leap": 0.1},
    ],
    ids=["monitor", "leap"],
)
def test_they_are_those_of_runs_by_hand_where_jax_grad_is_refused(options):
    def run(key, q):
        population = sj.populations.Gaussian([0.2, 0.5, 0.9], 0.1)
        return sj.simulate(key, sj.WPM(np.ones(3), q), population, 1, 50, rounds=[10], **options)

    results = grid(run, {"q": [-2]}, seeds=2, differences={"q": 0.5}).sel(q=-2, drop=True)
    ends = grid(run, {"q": [-2.5, -1.5]}, seeds=2).astype(float).diff("q").squeeze(drop=True)
    for name in {"above_at", "below_at"} & set(ends):  # there is no threshold to pass
        ends[name] *= np.nan
    assert len(results) == 2 * len(ends)
    for name in ends:
        xr.testing.assert_allclose(results[f"{name}_by_q"], ends[name], atol=1e-4)


@pytest.mark.parametrize(
    ("axes", "steps", "told"),
    [
        ({"a": [1], "b": [1]}, {"c": 1}, "'c' to be an axis with a list of numbers"),
        ({"a": {1: 1}, "b": [1]}, {"a": 1}, "list of numbers"),
        ({"a": [True], "b": [1]}, {"a": 1}, "list of numbers"),
        ({"a": [1], "b": [1]}, {"a": 0}, "above 0"),
        ({"a": [1], "b": [1]}, {"a": 1e-9}, "does not move every a in float32"),
    ],
)
def test_a_step_that_cannot_be_taken_is_refused(axes, steps, told):
    with pytest.raises(ValueError, match=told):
        grid(cubic, axes, differences=steps)
