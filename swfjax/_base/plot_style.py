"""What every plot shares: colours, the empty figure, and safe text."""

import numpy as np
from matplotlib.figure import Figure

# Okabe and Ito's colour-blind-safe palette, with its pale yellow last.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442")


def panels(
    rows: int = 1, columns: int = 1, *, size: tuple[float, float] = (4.0, 3.2)
) -> tuple[Figure, np.ndarray]:
    """A figure and its axes, shaped (rows, columns). `size` is one panel's, in inches."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), dpi=120, layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.set_prop_cycle(color=PALETTE)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(color="0.92")
        axes.set_axisbelow(True)
    return figure, grid


def plain(text: object) -> str:
    r"""A user's text, escaped so that matplotlib does not read it as mathematics.

    >>> print(plain("$5 to $10"))
    \$5 to \$10
    """
    return str(text).replace("$", r"\$")
