import jax
import jax.numpy as jnp
import numpy as np
import pytest

from swfjax.oracles.problem import Problem, checked_limits

UNMET = [
    ((0.5, 1), "floors sum to 2, and there are only k = 1 "),
    ((0, 0.2), "caps sum to 0.8, and all k = 1 "),
    (([0, 0.5, 0, 0], 0.4), "floor 0.5 is above the cap 0.4 at index 1"),
    ((-0.1, 1), r"floor of limits must lie in \[0, 1\], got -0.1"),
    ((0, [1, 1, np.nan, 1]), "cap of limits must lie .* at index 2"),
]


@pytest.mark.parametrize(("limits", "why"), UNMET)
def test_limits_that_cannot_be_met_say_why_or_are_nan_if_traced(limits, why):
    with pytest.raises(ValueError, match=why):
        jax.jit(lambda: checked_limits(limits, 4, 1, False))()
    traced = jax.jit(lambda limits: checked_limits(limits, 4, 1, False))
    assert np.isnan(traced(tuple(np.float32(limit) for limit in limits))).all()


@pytest.mark.parametrize("limits", [0.1, (0.1,), (0, 1, 1), ([0, 0], 1), ("low", 1), (None, 1)])
def test_limits_of_the_wrong_form_are_refused(limits):
    with pytest.raises(ValueError, match="limits must"):
        checked_limits(limits, 4, 1, False)


def test_a_baseline_lets_resources_go_unused_and_a_rota_is_within_rounding_error(dtype):
    assert checked_limits((0, 0.125), 4, 1, True).cap.tolist() == [0.125] * 4
    for n, k in [(3, 1), (76, 15), (2000, 7)]:
        assert checked_limits((k / n, k / n), n, k, False).floor.shape == (n,)


def test_a_users_policy_is_held_to_the_limits():
    problem = Problem.checked(jnp.sum, [1, 1, 1], 1, limits=(0.25, 0.625))

    def held(policy):
        return problem.checked_policy("the learner Own", policy)

    for policy, rule in [([0.5, 0.5, 0], "at least the floor"), ([0.7, 0.3, 0.3], "most the cap")]:
        with pytest.raises(ValueError, match=f"the learner Own must be .*{rule}"):
            held(policy)
        assert np.isnan(jax.jit(held)(jnp.array(policy))).all()
    assert held([0.24995, 0.25, 0.50005]).tolist() == pytest.approx([0.25, 0.25, 0.5], abs=1e-7)
