"""Tables as text."""

import pandas as pd


def as_text(table: pd.DataFrame) -> str:
    """Aligned columns with four significant digits."""

    def short(value: float) -> str:
        return f"{value:.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"

    return table.to_string(index=False, float_format=short, na_rep="-")


def as_markdown(table: pd.DataFrame) -> str:
    """A Markdown table of text."""
    rows = [table.columns.str.capitalize(), ["---"] * table.shape[1], *table.to_numpy()]
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
