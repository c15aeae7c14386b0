"""`swfjax compare`: check the oracles and the rounding on this machine."""

from pathlib import Path
from typing import Annotated

import typer

from swfjax.cli import options

_LEAST_SHARE_CONVERGED = _LEAST_SHARE_ALIKE = 0.9


def command(
    welfare: Annotated[
        str, typer.Option(metavar="NAME,...", help="The families to check.")
    ] = "wpm,kolm,gini",
    problems: Annotated[int, typer.Option(metavar="N", help="Problems in a timed batch.")] = 16,
    n: Annotated[int, typer.Option("--n", metavar="N", help="Individuals in each of those.")] = 50,
    seed: Annotated[int, typer.Option(metavar="S", help="Decides the problems.")] = 0,
    float32: Annotated[
        bool, typer.Option("--float32", help="Check single precision, to 1e-5 and not 1e-7.")
    ] = False,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The output folder.")] = Path(
        "results/compare"
    ),
) -> None:
    """Check the oracles, their values and the rounding on random problems.

    Prints how far apart sort and search are, how far short the gradient oracle falls and how far
    off a stated welfare is, all relative to optimal welfare, and the microseconds for one problem.
    Writes compare.csv and compare.png. It fails if a policy is not feasible, if a value is wrong,
    if the oracles contradict each other, or if the rounding serves anyone too often or too seldom.

    It runs on JAX's default device, in float32 if that lacks float64. On an accelerator it also
    fails unless a batch of short simulations matches the CPU's.
    """
    import pandas as pd

    from swfjax._base.jax_names import enable_x64
    from swfjax.experiments import oracle_comparison, regret_plots, rounding_check
    from swfjax.oracles.gradient.kink_ascent import MOST_INDIVIDUALS
    from swfjax.tables.writing import save_csv

    families = options.words(welfare.lower())
    if not float32 and not oracle_comparison.has_float64():
        typer.echo(f"Checking float32, as {oracle_comparison.NO_FLOAT64}", err=True)
        float32 = True
    with enable_x64(not float32):
        results = oracle_comparison.compare_oracles(
            welfare=families, problems=problems, n=n, seed=seed
        )
        solves_own_welfare = oracle_comparison.solves_own_welfare(seed)
        rounding = rounding_check.check_rounding(seed)
    table = pd.DataFrame(
        {
            "welfare": results["welfare"],
            "sort vs search": oracle_comparison.disagreement(results).max("problem"),
            "worst shortfall": results["shortfall"].max("problem"),
            "median gap": results["gap"].median("problem"),
            "value error": results["value_error"].max("problem"),
            "converged": results["converged"].sum("problem"),
            "feasible": results["feasible"].sum("problem"),
            "agree": results["agrees"].sum("problem"),
            **{
                f"{name} us": 1e6 * results["seconds"].sel(oracle=name)
                for name in oracle_comparison.COMPARED
            },
        }
    )
    for title, each in ((oracle_comparison.describe(results), table), ("\nRounding", rounding)):
        typer.echo(f"{title}\n\n{each.to_string(index=False, float_format='{:.4g}'.format)}")

    out.mkdir(parents=True, exist_ok=True)
    rows = results.drop_dims("oracle").to_dataframe(["welfare", "problem"]).reset_index()
    save_csv(rows, out / "compare.csv")
    regret_plots.save(oracle_comparison.plot_comparison(results), out / "compare.png")
    typer.echo(f"\nWrote compare.csv and compare.png in {out}", err=True)
    if disagreements := int((~rows["agrees"]).sum()):
        raise ValueError(f"the oracles disagree on {disagreements} problem(s): see compare.csv")
    # With too many individuals the gradient oracle is not expected to converge on kinks.
    converged = rows["converged"][
        (rows["steps"] > 0) & ((rows["n"] != n) | (n <= MOST_INDIVIDUALS))
    ]
    if converged.mean() < _LEAST_SHARE_CONVERGED:
        raise ValueError(
            f"the gradient oracle did not converge on {sum(~converged)} problem(s), so the check "
            "of the exact oracles is loose there: see compare.csv"
        )
    if not solves_own_welfare:
        raise ValueError("the optimum of a welfare function of one's own is wrong")
    if not rounding["passes"].all():
        raise ValueError("the rounding does not keep to its policy, by more than chance explains")
    _check_simulations(list(results["welfare"].values), seed)


def _check_simulations(families: list[str], seed: int) -> None:
    """Hold an accelerator's simulations to the CPU's, in float32 as sweeps are by default."""
    import jax

    from swfjax._base.jax_names import enable_x64
    from swfjax.experiments.oracle_comparison import share_of_runs_alike

    if jax.default_backend() == "cpu":
        return
    try:
        devices = jax.local_devices()[0], jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        raise ValueError("simulations cannot be checked: add cpu to JAX_PLATFORMS") from None
    for family in families:
        with enable_x64(False):
            share = share_of_runs_alike(family, seed, devices)
        typer.echo(f"{family}: {share:.0%} of short simulations match the CPU's")
        if share < _LEAST_SHARE_ALIKE:
            raise ValueError(f"this device's simulations of {family} differ from the CPU's")
