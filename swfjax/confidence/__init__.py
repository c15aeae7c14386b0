"""Confidence sequences: intervals for all n means that hold together, at every round.

Each has `init(n)`, `update(state, served, utilities)` and `bounds(state)`. With probability at
least 1 − delta, no mean ever leaves its interval. Sequences that are intersected over time can
become empty, with lower > upper: that is evidence, at level delta, that the means are not constant.
"""

from swfjax.confidence.bernstein import EmpiricalBernstein
from swfjax.confidence.betting import Betting
from swfjax.confidence.joint import Joint, Region
from swfjax.confidence.protocol import ConfidenceSequence
from swfjax.confidence.stitched import Stitched

__all__ = ["Betting", "ConfidenceSequence", "EmpiricalBernstein", "Joint", "Region", "Stitched"]
