"""A user's own welfare, oracle, population and learner get from a sweep what ours get."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import swfjax as sj
from swfjax.experiments import plot_regret, summarise

MEANS = np.array([0.2, 0.4, 0.9])
POPULATION = sj.populations.Bernoulli(MEANS)
GRID = {"k": 1, "seeds": 2, "horizon": 10}


@dataclasses.dataclass
class Total:
    """Neither a pytree nor hashable."""

    scale: float

    def __call__(self, utilities):
        return self.scale * utilities.sum()


class Coins(NamedTuple):
    means: Any
    support: Any

    def sample(self, key):
        return 2.0 * jax.random.bernoulli(key, self.means / 2)


class Overspender(NamedTuple):
    """Goes over budget from round 5 on."""

    excess: Any
    warm_up = False

    def init(self, n):
        return jnp.zeros(())

    def policy(self, key, seen, oracle):
        return jnp.full(3, 1 / 3) + self.excess * (seen >= 4)

    def update(self, seen, served, utilities):
        return seen + 1


class Network(NamedTuple):
    """Holds a function as a leaf, as an Equinox or Flax module does."""

    scale: Any
    activation: Any = jax.nn.relu
    warm_up = False

    def init(self, n):
        return ()

    def policy(self, key, state, oracle):
        return oracle(self.activation(self.scale * jnp.array([-1.0, 2.0, -3.0])))

    def update(self, state, served, utilities):
        return state


@pytest.fixture
def recorded(recorded):
    return lambda population=POPULATION, **arguments: recorded(population, **GRID, **arguments)


@pytest.mark.parametrize(
    ("welfare", "q", "value"),
    [
        (jnp.min, "nan", 0.2),
        (jax.jit(lambda utilities: utilities.sum()), "nan", 1.5),
        (lambda utilities, floor=1.0: (utilities + floor).sum(), "nan", 4.5),
        (Total(2.0), "nan", 3),
        (sj.Gini([1, 1, 0]), "nan", 0.6),
        (jax.tree_util.Partial(jnp.dot, jnp.arange(3.0)), "nan", 2.2),
        (lambda weights, q: jnp.max, -2, 0.9),
        (lambda weights, q=0: jnp.max, -2, 0.9),
        (lambda *arguments: sj.Gini(arguments[0]), -2, 0.5),
    ],
)
def test_a_welfare_function_is_told_from_a_family_of_them(recorded, welfare, q, value):
    setting, axes = recorded(welfare=welfare)
    np.testing.assert_array_equal(axes["q"].labels, [float(q)])
    swf = setting.welfare_function(axes["weights"].values[0], axes["q"].values[0])
    assert swf(jnp.asarray(MEANS)) == pytest.approx(value)


@pytest.mark.slow
def test_a_finished_welfare_function_gives_the_cell_of_its_family(small, results, tmp_path):
    grid = small | {"q": None, "weights": None}
    own = sj.sweep(**grid, welfare=sj.WPM(np.ones(6), -2), out=tmp_path)
    cell = results.sel(weights="uniform", q=-2)
    np.testing.assert_allclose(own.regret.squeeze(), cell.regret.squeeze(), rtol=1e-3)
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "results.nc"), own)
    assert len(summarise(own)) == 4
    assert plot_regret(own).axes[0].get_title().startswith("WPM")
    with pytest.raises(ValueError, match="not what this call computes"):
        sj.sweep(**grid, welfare=sj.WPM(np.ones(6), -1), out=tmp_path)


@pytest.mark.slow
def test_the_optimum_and_the_threshold_follow_a_users_oracle():
    def serve_the_second(swf, means, k, baseline):
        return k * jnp.array([0.0, 1.0, 0.0])

    welfare, test = Total(1.0), {"monitor": "range", "threshold_share": 0.5}
    for welfare.scale in (1.0, 3.0):
        results = sj.sweep(POPULATION, **GRID, **test, welfare=welfare, oracle=serve_the_second)
        assert results.optimal_welfare.item() == pytest.approx(0.4 * welfare.scale)
        assert results.truth.item() == pytest.approx(0.4 * welfare.scale)
        assert results.threshold.item() == pytest.approx(0.2 * welfare.scale)


def test_a_population_is_asked_for_its_support(recorded):
    assert recorded(Coins(MEANS, (0.0, 2.0)), learner="ucb-bernstein")[0].support == (0, 2)
    with pytest.raises(ValueError, match="must contain every utility, 0 to 2"):
        sj.sweep(Coins(MEANS, (0.0, 2.0)), **GRID, support=(0, 1))


@pytest.mark.parametrize("support", [None, np.arange(3.0), (0.0, np.inf)])
def test_a_support_that_is_no_finite_range_is_not_used(recorded, support):
    assert recorded(Coins(MEANS, support))[0].support is None


@pytest.mark.parametrize(
    "arguments",
    [
        {"learner": sj.learners.UCB(), "monitor": "range", "delta": 0.01},
        {"monitor": sj.confidence.Stitched(), "delta": [0.01, 0.1]},
    ],
)
def test_delta_may_stand_beside_an_object_if_it_reaches_another_part(recorded, arguments):
    assert recorded(**arguments)[1]["delta"].labels[0] == 0.01


@pytest.mark.slow
def test_a_failed_run_is_explained_and_the_others_are_kept(tmp_path):
    learners = {"sound": Overspender(0.0), "greedy": Overspender(0.3)}
    told = r"2 of 4 runs gave NaN.*learner greedy, .*k 1, seed 0.*round 5: .*Overspender"
    with pytest.warns(RuntimeWarning, match=told):
        sj.sweep(POPULATION, **GRID, learner=learners, out=tmp_path)
    regret = xr.load_dataset(tmp_path / "results.nc").regret.isel(round=-1)
    assert regret.sel(learner="sound").notnull().all()
    assert regret.sel(learner="greedy").isnull().all()


@pytest.mark.slow
def test_a_learner_may_hold_functions_and_is_known_by_its_arrays(tmp_path):
    grid = GRID | {"q": 1, "block_size": 1, "out": tmp_path}
    results = sj.sweep(POPULATION, **grid, learner=Network(np.ones(3)))
    assert results.counts.squeeze().values.tolist() == [[0, 10, 0]] * 2
    with pytest.raises(ValueError, match="not what this call computes"):
        sj.sweep(POPULATION, **grid, learner=Network(-np.ones(3)))
