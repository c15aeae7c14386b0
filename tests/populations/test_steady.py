import jax
import numpy as np
import pytest
from scipy import special, stats

from swfjax._numerics import beta_table
from swfjax.populations import Bernoulli, Beta, Empirical, Gaussian, standard

MILLION = 1_000_000


def draws(population, count=MILLION):
    keys = jax.random.split(jax.random.key(0), count)
    return np.asarray(jax.jit(jax.vmap(population.sample))(keys), float).T


def assert_moments(population, samples):
    error = np.sqrt(np.asarray(population.variances) / samples.shape[1])
    assert (abs(samples.mean(1) - population.means) <= 4 * error + 1e-7).all()
    np.testing.assert_allclose(samples.var(1), population.variances, rtol=0.03, atol=1e-12)
    varies = np.asarray(population.variances) > 0
    kurtosis = stats.kurtosis(samples[varies].astype(float), axis=1, fisher=False)
    np.testing.assert_allclose(np.asarray(population.kurtosis)[varies], kurtosis, rtol=0.1)


@pytest.mark.slow
def test_beta_passes_kolmogorov_smirnov(dtype):
    a, b = np.array([[0.5, 0.5], [0.1, 3], [4, 0.5], [1, 1], [2, 5], [0.7, 40], [300, 900]]).T
    population = Beta(a, b)
    samples = draws(population)
    for row, *shape in zip(samples, a, b, strict=True):
        assert stats.kstest(row, stats.beta(*shape).cdf).pvalue > 0.002, shape
    assert_moments(population, samples)


@pytest.mark.slow
@pytest.mark.parametrize("traced", [False, True])
def test_the_beta_table_has_the_documented_accuracy(dtype, traced):
    shapes = [0.05, 0.3, 1, 5, 100, 10_000]
    a, b = (x.ravel() for x in np.meshgrid(shapes, shapes))
    tabulate = jax.jit(beta_table.tabulate) if traced else beta_table.tabulate
    table = tabulate(a.astype(dtype), b.astype(dtype))
    levels = (np.arange(2**17) + 0.5) / 2**17
    look_up = jax.vmap(beta_table.look_up, (None, 0))
    values = np.asarray(look_up(table, np.tile(levels[:, None].astype(dtype), len(a))), float).T
    np.testing.assert_allclose(values.mean(1), a / (a + b), atol=2e-6)
    # Much of a skewed Beta lies closer to an end than floats can tell.
    limits, values, levels = np.finfo(dtype), values[:, ::61], levels[None, ::61]
    slack = 2 * limits.eps * values + 1e4 * limits.tiny
    below, above = (
        special.betainc(a[:, None], b[:, None], (values + s).clip(0, 1)) for s in (-slack, slack)
    )
    assert max((below - levels).max(), (levels - above).max()) < 2e-4


@pytest.mark.slow
def test_exact_beta_and_its_range():
    population = Beta([0.5, 3], 2, low=2, high=5, exact=True)
    samples = draws(population, 50_000)
    assert stats.kstest(samples[0], stats.beta(0.5, 2, 2, 3).cdf).pvalue > 0.002
    assert_moments(population, samples)


def test_the_standard_population_stays_in_its_range():
    samples = draws(standard(), 50_000)
    assert samples.min() >= np.float32(0.1) and samples.max() <= 1
    assert_moments(standard(), samples)


def test_gaussian(dtype):
    population = Gaussian([0, 3], [1, 0.1])
    samples = draws(population)
    assert stats.kstest(samples[1], stats.norm(3, 0.1).cdf).pvalue > 0.002
    assert_moments(population, samples)


def test_bernoulli(dtype):
    population = Bernoulli([0, 0.02, 0.5, 1])
    samples = draws(population)
    assert set(np.unique(samples)) == {0, 1}
    assert_moments(population, samples)


def test_empirical_draws_evenly_from_each_individuals_own_outcomes(dtype):
    outcomes = [[5], [0, 1, 2], np.arange(10, 375)]
    population = Empirical(dict(zip("abc", outcomes, strict=True)))
    samples = draws(population)
    for row, own in zip(samples, outcomes, strict=True):
        values, counts = np.unique(row, return_counts=True)
        assert values.tolist() == pytest.approx(list(own))
        assert len(own) == 1 or stats.chisquare(counts).pvalue > 0.002
    assert_moments(population, samples)
