"""Oracles: the policy that maximises welfare for known means."""

from swfjax.oracles.gradient.certificates import History, Solution
from swfjax.oracles.gradient.solver import projected_gradient
from swfjax.oracles.optimum import allocate, optimal_welfare

__all__ = ["History", "Solution", "allocate", "optimal_welfare", "projected_gradient"]
