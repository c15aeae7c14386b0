"""Fair online allocation in JAX: welfare functions, exact oracles, learners and valid bounds."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.6.0"

__all__ = [
    "WPM",
    "Allocator",
    "Gini",
    "Kolm",
    "Quotas",
    "allocate",
    "confidence",
    "dependent_round",
    "experiments",
    "inference",
    "learners",
    "optimal_welfare",
    "populations",
    "projected_gradient",
    "simulate",
    "sweep",
    "tables",
]

if TYPE_CHECKING:
    from swfjax import confidence, experiments, inference, learners, populations, tables
    from swfjax.allocator import Allocator
    from swfjax.experiments import sweep
    from swfjax.oracles import allocate, optimal_welfare, projected_gradient
    from swfjax.quotas import Quotas
    from swfjax.rounding import dependent_round
    from swfjax.simulation import simulate
    from swfjax.welfare import WPM, Gini, Kolm

# Names load on first use, so that `swfjax --help` needs no JAX and a simulation no pandas.
_HOMES = {
    "WPM": "welfare",
    "Kolm": "welfare",
    "Gini": "welfare",
    "allocate": "oracles",
    "optimal_welfare": "oracles",
    "projected_gradient": "oracles",
    "Quotas": "quotas",
    "dependent_round": "rounding",
    "Allocator": "allocator",
    "simulate": "simulation",
    "sweep": "experiments",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"swfjax.{_HOMES[name]}"), name)
    if name in __all__ or name in _HOMES.values():
        return import_module(f"swfjax.{name}")
    raise AttributeError(f"module 'swfjax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
