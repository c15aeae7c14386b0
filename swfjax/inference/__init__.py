"""Bounds, tests and stopping rules for welfare that are valid whenever one looks.

Welfare is monotone, so bounds on the means lift to bounds on welfare. A sequence that has a
`region`, as `Joint` does, narrows them further for `WPM`, `Kolm` and `Gini`. All statements made
from one state hold together, with the probability 1 − delta of its confidence sequence.

With `has_baseline=True` the state tracks 2n means: first with the resource, then without it.
"""

from swfjax.inference.bounds import (
    Bounds,
    Stop,
    compare_policies,
    optimal_bounds,
    policy_bounds,
    stop_when_certain,
    threshold_test,
)
from swfjax.inference.monitor import Evidence, Monitor

__all__ = [
    "Bounds",
    "Evidence",
    "Monitor",
    "Stop",
    "compare_policies",
    "optimal_bounds",
    "policy_bounds",
    "stop_when_certain",
    "threshold_test",
]
