import io

import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

from swfjax._base.plot_style import PALETTE
from swfjax.experiments import plot_regret
from swfjax.simulation import Run


def test_lines_are_means_and_bands_are_t_intervals(results):
    chosen = results.sel(weights="uniform", delta=0.1)
    figure = plot_regret(chosen, normalise=True)
    assert [axes.get_title() for axes in figure.axes] == [
        f"WPM, uniform weights, k = {k}" for k in (1, 3)
    ]
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == ["q = −∞", "q = −2", "q = 0.5"]

    values = chosen.regret.sel(q=-2, k=3).values[0].astype(float) / np.sqrt([10, 30, 60])
    axes = figure.axes[1]
    np.testing.assert_allclose(axes.lines[1].get_ydata(), values.mean(0))
    band = axes.collections[1].get_paths()[0].vertices
    edges = np.unique(band[band[:, 0] == 60, 1])
    last = values[:, -1]
    np.testing.assert_allclose(edges, stats.t.interval(0.95, 2, last.mean(), stats.sem(last)))


def test_regret_against_q_has_a_place_for_minus_infinity(results):
    axes = plot_regret(results.isel(weights=0, delta=0), x="q").axes[0]
    assert [tick.get_text() for tick in axes.get_xticklabels()] == ["−∞", "−2", "0.5"]
    assert axes.get_ylabel() == "cumulative regret at T = 60"


def layout(figure):
    """Each panel's title, by row and column."""
    titles = {}
    for axes in figure.axes:
        place = axes.get_subplotspec()
        titles[place.rowspan.start, place.colspan.start] = axes.get_title()
    return titles


def made_up(**sizes):
    regret = np.random.default_rng(0).random((*sizes.values(), 2, 2))
    coords = {dim: range(size) for dim, size in sizes.items()} | {"seed": [0, 1], "round": [1, 2]}
    return xr.DataArray(regret, coords).to_dataset(name="regret")


def test_two_dimensions_make_a_true_grid_and_row_and_col_place_them():
    results = made_up(learner=2, a=2, b=4)
    expected = {(a, b): f"a = {a}, b = {b}" for a, b in np.ndindex(2, 4)}
    figure = plot_regret(results)
    assert layout(figure) == expected
    mean = results.regret.sel(learner=1, a=1, b=2).mean("seed")
    np.testing.assert_allclose(figure.axes[6].lines[1].get_ydata(), mean)
    turned = {(b, a): title for (a, b), title in expected.items()}
    assert layout(plot_regret(results, row="b")) == layout(plot_regret(results, col="a")) == turned
    # What is placed is not also the colour.
    figure = plot_regret(results, row="learner", col="a")
    assert len(figure.axes) == len(figure.axes[0].lines) == 4


def test_one_dimension_wraps_unless_it_is_placed_and_too_many_panels_say_so():
    results = made_up(learner=2, b=7)
    assert max(layout(plot_regret(results))) == (2, 0)
    figure = plot_regret(results, col="b")
    assert list(layout(figure)) == [(0, b) for b in range(6)]
    assert "first 6 of 7 panels" in figure.get_supxlabel()


def test_studies_in_a_list_stand_side_by_side_with_like_panels_in_a_row():
    results = made_up(learner=2, b=2)
    figure = plot_regret([results, results.sel(b=[1])])
    assert layout(figure) == {(0, 0): "b = 0", (1, 0): "b = 1", (1, 1): "b = 1"}


@pytest.mark.parametrize("count", [8, 11, 14])
def test_many_lines_each_have_a_colour_and_dash_of_their_own_in_the_legend(results, count):
    many = results.isel(weights=0, delta=0, q=0, k=[0] * count).assign_coords(k=range(count))
    lines = plot_regret(many).legends[0].get_lines()
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == count
    assert {line.get_color() for line in lines} <= set(PALETTE)


def test_lines_too_many_to_name_are_all_drawn(results):
    many = results.isel(weights=0, delta=0, q=0, k=[0] * 30).assign_coords(k=range(30))
    figure = plot_regret(many)
    assert len({tuple(line.get_color()) for line in figure.axes[0].lines}) == 30
    assert len(figure.legends[0].texts) == 10


# Older matplotlib calls pyparsing by names that it has since deprecated.
@pytest.mark.filterwarnings("error", "ignore:'.*' (argument is )?deprecated.* use '")
def test_users_labels_zero_regret_and_one_seed_all_draw(results):
    odd = results.isel(seed=[0], delta=0, q=0).assign_coords(weights=[r"$\oops{$", "_hidden"])
    figure = plot_regret(odd.assign(regret=0 * odd.regret), hue="weights")
    figure.savefig(io.BytesIO())
    labels = [text.get_text() for text in figure.legends[0].texts]
    assert labels == [r"\$\oops{\$ weights", " _hidden weights"]


def test_an_unknown_dimension_is_named(results):
    with pytest.raises(ValueError, match="hue must be one of"):
        plot_regret(results, x="k", hue="k")
    with pytest.raises(ValueError, match="col must be one of"):
        plot_regret(results, row="k", col="k")


def test_numbers_lie_where_they_belong_and_panels_share_a_kind_of_scale(results):
    chosen = results.isel(weights=0, delta=0)
    assert plot_regret(chosen, x="q").axes[0].lines[0].get_xdata().tolist() == [-2.625, -2, 0.5]
    assert {axes.get_yscale() for axes in plot_regret(chosen).axes} == {"log"}
    one_is_zero = chosen.assign(regret=chosen.regret.where((chosen.k == 1) | (chosen.q < 0), 0))
    assert {axes.get_yscale() for axes in plot_regret(one_is_zero).axes} == {"linear"}


def test_joined_sweeps_are_drawn_by_their_new_dimension(results):
    one = results.isel(weights=0, delta=0, k=0)
    other = one.isel(q=[1], seed=[0, 1], round=[0, 1])
    joined = xr.concat([one, other], xr.DataArray([10, 5000], dims="n"), join="outer")
    figure = plot_regret(joined)
    assert [axes.get_title().split(", ")[1] for axes in figure.axes] == ["n = 10", "n = 5000"]
    np.testing.assert_allclose(
        figure.axes[1].lines[1].get_ydata(), other.regret.mean("seed")[0, 0], 1e-6
    )
    assert plot_regret(joined, x="n").axes[0].get_xscale() == "log"


def test_a_run_or_a_batch_is_drawn_on_the_axes_that_are_given(results):
    regret, rounds = results.regret.values[0, 0, 0, :, 0], results["round"].values
    for values in (regret[0, 0], regret[0], regret):
        run = Run(np.broadcast_to(rounds, values.shape), values, *[None] * 6)
        axes = Figure().subplots()
        assert plot_regret(run, ax=axes) is axes.figure
        means = np.atleast_2d(np.atleast_2d(values).mean(-2))
        np.testing.assert_allclose([line.get_ydata() for line in axes.lines], means, 1e-6)
    assert len(axes.get_legend().texts) == 3
    with pytest.raises(ValueError, match="these results fill 8"):
        plot_regret(results, ax=axes)
