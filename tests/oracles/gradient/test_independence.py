"""The gradient oracle's own projection and linear step, and that it borrows no others."""

import ast
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import brentq, linprog

from swfjax.oracles import gradient
from swfjax.oracles.gradient.feasible import Feasible

N, SETS = 9, 60


def test_it_imports_nothing_of_the_exact_oracles():
    allowed = ("_base", "welfare", "oracles.problem", "oracles.gradient")
    names = set()
    for path in Path(gradient.__file__).parent.glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf8"))):
            if isinstance(node, ast.Import | ast.ImportFrom):
                prefix = f"{node.module}." if isinstance(node, ast.ImportFrom) else ""
                names |= {prefix + alias.name for alias in node.names}
    ours = {name.removeprefix("swfjax.") for name in names if name.startswith("swfjax")}
    assert "oracles.problem.Problem" in ours
    assert not {name for name in ours if not name.startswith(allowed)}


def random_sets(rng, dtype):
    """Some individuals have no room, and k is at each of its ends in turn."""
    floor = rng.choice([0, 0, 0.125, 0.25], (SETS, N))
    cap = floor + rng.choice([0, 0.125, 0.5, 0.75], (SETS, N))
    share = np.resize([0, 1, *rng.random(8)], SETS)
    return Feasible(*map(dtype, (floor, cap, floor.sum(1) + share * (cap - floor).sum(1))))


def test_the_highest_policy_is_that_of_a_linear_programme(dtype):
    rng = np.random.default_rng(0)
    sets, slopes = random_sets(rng, dtype), dtype(rng.integers(-2, 6, (SETS, N)))
    both = jax.jit(jax.vmap(lambda each, slope: (each.highest(slope), each.corner(slope))))
    for floor, cap, k, slope, highest, corner in zip(
        *sets[:3], slopes, *map(np.asarray, both(sets, slopes)), strict=True
    ):
        best = -linprog(-slope, A_eq=np.ones((1, N)), b_eq=[k], bounds=np.c_[floor, cap]).fun
        assert [highest, slope @ corner, corner.sum()] == pytest.approx(
            [best, best, k], abs=64 * float(np.finfo(dtype).eps)
        )
        assert (floor <= corner).all() and (corner <= cap).all()


def test_the_nearest_policy_is_scaled_by_one_number_and_spends_k_after_any_step(dtype):
    rng, eps = np.random.default_rng(1), np.finfo(dtype).eps
    sets = random_sets(rng, dtype)
    points = dtype(sets.floor + (sets.cap - sets.floor) * rng.random((SETS, N)) ** 4)
    changes = dtype(rng.normal(size=(SETS, N)) * 10 ** rng.uniform(-3, 4, (SETS, 1)))
    found = np.asarray(jax.jit(jax.vmap(Feasible.nearest))(sets, points, changes))
    assert (sets.floor <= found).all() and (found <= sets.cap).all()
    np.testing.assert_allclose(found.sum(1, float), sets.k, rtol=4 * eps)
    for *problem, policy in zip(*sets[:3], points, changes, found, strict=True):
        floor, cap, k, point, change = map(np.float64, problem)

        def scaled(shift, floor=floor, cap=cap, point=point, change=change):
            return np.clip(point * (1 + change + shift), floor, cap)

        shift = brentq(lambda x, k=k: scaled(x).sum() - k, -1e30, 1e30, xtol=1e-16, maxiter=999)
        np.testing.assert_allclose(policy, scaled(shift), atol=16 * eps * (1 + abs(change).max()))
