"""Sweeps over grids of simulations, their stored results, and their plots."""

from swfjax.experiments.oracle_comparison import compare_oracles, plot_comparison
from swfjax.experiments.regret_plots import plot_regret
from swfjax.experiments.run_grid import grid
from swfjax.experiments.run_sweep import sweep
from swfjax.experiments.summary import summarise

__all__ = ["compare_oracles", "grid", "plot_comparison", "plot_regret", "summarise", "sweep"]
