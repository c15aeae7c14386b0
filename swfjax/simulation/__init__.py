"""The simulator: one `lax.scan` over the rounds of the paper's Algorithm 1."""

from swfjax.simulation.records import Run, recorded_rounds
from swfjax.simulation.setup import simulate

__all__ = ["Run", "recorded_rounds", "simulate"]
