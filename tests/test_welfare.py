import jax
import numpy as np
import pytest
import references as ref
from hypothesis import given
from hypothesis import strategies as st

import swfjax as sj
from swfjax.welfare import _excess

FAMILIES = {"wpm": sj.WPM, "kolm": sj.Kolm, "gini": lambda w, q: sj.Gini(np.sort(w)[::-1])}
QS = [-np.inf, -1e30, -1e4, -3, -1e-3, -1e-9, -1e-30, 0, 1e-30, 1e-9, 1e-3, 0.5, 1 - 1e-6, 1]
vectors = st.lists(st.just(0) | st.floats(-6, 6).map(lambda x: 10**x), min_size=6, max_size=6)


@pytest.mark.parametrize("family", FAMILIES)
@given(vectors.filter(any), vectors, st.sampled_from(QS))
def test_matches_high_precision(family, dtype, weights, utilities, q):
    weights, utilities = np.array([weights, utilities], dtype)
    q = dtype(-abs(q) if family == "kolm" else q)
    swf = FAMILIES[family](weights, q)
    expected = float(ref.welfare(family, np.asarray(swf.weights), q, utilities))
    tolerance = 1e-5 if dtype is np.float32 else 1e-12
    assert swf(utilities).dtype == dtype
    assert float(swf(utilities)) == pytest.approx(expected, rel=tolerance, abs=1e-30)


def test_closed_forms_from_lists_of_integers():
    assert sj.WPM([1, 3], 1)([4, 8]) == pytest.approx(7)
    assert sj.WPM([1, 1], -1)([2, 6]) == pytest.approx(3)
    assert sj.Kolm([1, 3], 0)([-4, 8]) == pytest.approx(5)
    assert sj.Gini([3, 1])([8, 4]) == 20


@pytest.mark.parametrize("family", [sj.WPM, sj.Kolm])
def test_the_minimum_counts_zero_weights(family):
    assert family([1, 0], -np.inf)([5, 2]) == 2
    assert family([1, 0], -50)([5, 2]) == pytest.approx(5)


def test_is_an_immutable_pytree_that_batches():
    batch = jax.vmap(lambda q: sj.WPM([1, 1], q))(np.array([-1.0, 1.0]))
    assert jax.vmap(lambda swf: swf([2, 6]))(batch) == pytest.approx([3, 4])
    with pytest.raises(AttributeError, match="immutable"):
        batch.q = 0


def test_an_anchor_that_is_off_by_rounding_leaves_welfare_finite(dtype):
    offsets = np.array([np.finfo(dtype).eps, 1], dtype)
    excess = jax.jit(_excess)(offsets, np.ones(2, dtype), dtype(-1e30), np.zeros(2, bool))
    assert excess == pytest.approx(0, abs=float(offsets[0]))
