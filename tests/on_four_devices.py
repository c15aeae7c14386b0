"""Batches spread over a mesh. test_meshes.py runs these in a process that has four CPU devices."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec

import swfjax as sj
from benchmarks import cases
from benchmarks.common import welfare

N, K, HORIZON = 8, 3, 10
POPULATION = sj.populations.standard(N)
KEYS = jax.random.split(jax.random.key(0), 64)  # so that each device has enough for lanes
BY_RUN = PartitionSpec("runs")
COLLECTIVE = re.compile(r" (all-gather|all-reduce|all-to-all|collective-permute)(?:-start)?\(")


def mesh(kind):
    """Nothing is sharded along its second axis, and so no result may claim to vary along it."""
    return jax.make_mesh((2, 2), ("runs", "spare"), axis_types=(kind, kind))


def by_shard_map(run):
    devices = mesh(AxisType.Explicit)
    batch = jax.shard_map(jax.vmap(run), mesh=devices, in_specs=BY_RUN, out_specs=BY_RUN)
    return jax.jit(batch), jax.device_put(KEYS, NamedSharding(devices, BY_RUN))


def on_explicit_axes(run):
    return jax.jit(jax.vmap(run)), jax.device_put(
        KEYS, NamedSharding(mesh(AxisType.Explicit), BY_RUN)
    )


def on_automatic_axes(run):
    return jax.jit(jax.vmap(run)), jax.device_put(KEYS, NamedSharding(mesh(AxisType.Auto), BY_RUN))


def simulation(case):
    family, options = cases.parse(case, N)

    def run(key):
        found = sj.simulate(key, welfare(family, -2.0, N), POPULATION, K, HORIZON, **options)
        return found.regret, found.counts, found.evidence

    return run


def oracle_gradients(key):
    def outcome(means, q):
        kolm, gini = (welfare(family, q, N) for family in ("Kolm", "Gini"))
        return sj.allocate(kolm, means, K)[0] + sj.optimal_welfare(gini, means, K)

    means = jax.random.uniform(key, (N,), minval=0.2)
    return jax.value_and_grad(outcome, (0, 1))(means, -means[0])


def own_welfare(key):
    """The ascent starts from a constant, whose gradient must not be summed over the devices."""
    means = jax.random.uniform(key, (N,), minval=0.2)
    return sj.optimal_welfare(lambda utilities: jnp.log(utilities + 0.1).mean(), means, K)


def allocator_loop(key):
    allocator = sj.Allocator(welfare("Kolm", -2.0, N), serving="even")

    def one_round(state, key):
        state, choice = allocator.choose(key, state, K)
        return allocator.observe(state, choice.served, POPULATION.sample(key)), choice.policy

    return jax.lax.scan(one_round, allocator.init(N), jax.random.split(key, HORIZON))[1]


def collectives_if_right(batch, keys, expected):
    compiled = batch.lower(keys).compile()
    for found, wanted in zip(*map(jax.tree.leaves, (compiled(keys), expected)), strict=True):
        np.testing.assert_allclose(found, wanted, 1e-4, 1e-5)
    return set(COLLECTIVE.findall(compiled.as_text()))


def test_a_simulation_gives_what_vmap_does_and_gathers_nothing():
    run = simulation("WPM")
    expected = jax.jit(jax.vmap(run))(KEYS)
    assert not collectives_if_right(*by_shard_map(run), expected)
    # A search asks all devices whether it is done.
    assert collectives_if_right(*on_explicit_axes(run), expected) <= {"all-reduce"}


def test_so_do_the_oracles_and_their_gradients():
    expected = jax.jit(jax.vmap(oracle_gradients))(KEYS)
    assert not collectives_if_right(*by_shard_map(oracle_gradients), expected)
    batch, keys = on_explicit_axes(oracle_gradients)
    with jax.set_mesh(keys.sharding.mesh):  # which JAX itself needs for a gradient on such axes
        assert collectives_if_right(batch, keys, expected) <= {"all-reduce"}


def test_each_device_leaps_by_itself():
    def run(key):
        return sj.simulate(key, welfare("WPM", -2.0, N), POPULATION, K, 2000, leap=0.1).regret

    assert not collectives_if_right(*by_shard_map(run), jax.jit(jax.vmap(run))(KEYS))


def test_with_the_sorting_oracle_devices_never_talk():
    run = simulation("Kolm+sort")
    assert not collectives_if_right(*on_automatic_axes(run), jax.jit(jax.vmap(run))(KEYS))


def test_each_device_ascends_its_own_gradient():
    assert not collectives_if_right(*by_shard_map(own_welfare), jax.vmap(own_welfare)(KEYS))


def test_a_loop_of_ones_own_runs_on_a_mesh():
    expected, devices = jax.jit(jax.vmap(allocator_loop))(KEYS), jax.make_mesh((4,), ("runs",))
    batch = jax.vmap(allocator_loop)
    keys = jax.device_put(KEYS, NamedSharding(devices, BY_RUN))
    with jax.set_mesh(devices):
        apart = jax.shard_map(batch, in_specs=BY_RUN, out_specs=BY_RUN)
        assert not collectives_if_right(jax.jit(apart), keys, expected)
        assert collectives_if_right(jax.jit(batch), keys, expected) <= {"all-reduce"}


@pytest.mark.parametrize("spread", [by_shard_map, on_explicit_axes])
@pytest.mark.parametrize(
    "case", ["Gini+baseline+betting+even", "WPM+limits+tracking+joint", "Kolm+gradient+bayes+box"]
)
def test_the_other_parts_pass_the_checks_of_a_mesh(case, spread):
    batch, keys = spread(simulation(case))
    assert batch.lower(keys).out_info[0].shape == (len(KEYS), HORIZON)
