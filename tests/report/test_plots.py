import io

import numpy as np
import pytest
from matplotlib.figure import Figure

import popl_jax as pj

ALPHA = np.linspace(0.05, 0.45, 41)


@pytest.fixture
def ax():
    return Figure().add_subplot()


def drawn(ax):
    assert ax.get_xlabel()
    assert ax.get_ylabel()
    return {line.get_label(): line.get_xydata().T for line in ax.lines}


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_frontier_derives_the_curve_with_no_loan(port0, ax):
    grid = pj.sweep(port0, ALPHA[::-1], [0.03, 0.5], 2)
    assert pj.plots.frontier(grid, ax) is ax
    lines = drawn(ax)
    np.testing.assert_allclose(lines["no loan"], [ALPHA, pj.solve(port0, ALPHA).gamma])
    np.testing.assert_allclose(lines["L = 0.03, M = 2"][1], pj.solve(port0, ALPHA, 0.03, 2).gamma)
    assert "L = 0.5, M = 2 (never borrows)" in lines


def test_under_caps_no_such_curve_is_made_up(port0, ax):
    assert "no loan" not in drawn(
        pj.plots.frontier(pj.solve(port0, ALPHA, 0.03, 2, max_weight=0.8), ax)
    )


def test_a_large_grid_is_thinned(port0, ax):
    pj.plots.frontier(pj.sweep(port0, ALPHA, np.linspace(0, 0.05, 50), np.linspace(0, 3, 50)), ax)
    assert len(ax.lines) == 9


def test_the_loan_jumps_where_the_ceiling_meets_the_rate(port0, ax):
    x, y = drawn(pj.plots.loan(pj.sweep(port0, ALPHA, 0.03, 2), ax, paper_sign=True))[
        "L = 0.03, M = 2"
    ]
    assert set(y[~np.isnan(y)]) == {0, -2}
    assert np.nanmax(np.abs(np.diff(y))) == 0, "no sloping segment"
    assert x[np.isnan(y)].item() == pytest.approx(pj.roy(port0, 0.03).alpha.item(), abs=1e-4)


def test_gain_and_ceiling(port0, ax):
    rates, ceiling = np.linspace(0, 0.07, 8), pj.solve(port0, ALPHA).gamma
    pj.plots.gain(pj.sweep(port0, ALPHA, rates, [1, 2]), ax)
    expected = 2 * np.maximum(ceiling - rates[:, None], 0)
    np.testing.assert_allclose(ax.collections[0].get_array().filled(0), expected, atol=1e-14)
    np.testing.assert_allclose(ax.lines[0].get_ydata(), ceiling)
    lines = drawn(pj.plots.ceiling(pj.decide_rate(port0, ALPHA, 0.25), Figure().add_subplot()))
    np.testing.assert_allclose(lines["rate at share 0.25"][1], ceiling / 4)


def test_mix_groups_small_holdings_and_keeps_names_literal(port0, ax):
    market = pj.Market(port0.mean, port0.cov, ["$\\frac$", "b", "_c", "d"])
    pj.plots.mix(pj.sweep(market, ALPHA[:20], weights=True), ax, most=3)
    assert sorted(legend(ax)) == [" _c", "1 other", "\\$\\frac\\$", "b"]


def test_uptake_marks_each_policy_on_its_curve(port0, ax):
    result = pj.stress(port0, {"flat": 0.035}, pj.Scenarios.estimation_error(port0, 60, 200), 0.2)
    rate, share = drawn(pj.plots.uptake(result, ax))["flat"]
    assert (rate, share) == (0.035, pytest.approx(pj.summarize(result)["uptake"].item()))
    bars = pj.plots.profit(result, Figure().add_subplot()).patches
    assert bars[0].get_width() == pytest.approx(result["lender_profit"].mean())


def test_the_wrong_result_is_refused(port0):
    grid = pj.sweep(port0, ALPHA)
    for plot, message in (
        (pj.plots.mix, "weights=True"),
        (pj.plots.uptake, "stress"),
        (pj.plots.gain, "two"),
    ):
        with pytest.raises(pj.InputError, match=message):
            plot(grid)


@pytest.mark.parametrize("call", [pj.sweep, pj.solve])
def test_the_x_axis_is_what_varies(port0, call):
    rates, ceiling = np.linspace(0, 0.07, 8), pj.solve(port0, 0.2).gamma
    lines = drawn(ax := pj.plots.frontier(call(port0, 0.2, rates, 2), Figure().add_subplot()))
    expected = ceiling + 2 * np.maximum(ceiling - rates, 0)
    np.testing.assert_allclose(lines["α = 0.2, M = 2"], [rates, expected])
    assert "rate" in ax.get_xlabel()
    lines = drawn(pj.plots.loan(call(port0, 0.2, 0.01, [0, 1, 2]), Figure().add_subplot()))
    np.testing.assert_allclose(lines["α = 0.2, L = 0.01"], [[0, 1, 2]] * 2)


def test_a_filtered_sweep_still_borrows(port0, ax):
    grid = pj.sweep(port0, ALPHA, [0.03, 0.5], 2)
    assert legend(pj.plots.frontier(grid.where(grid["loan"] > 0), ax)) == [
        "L = 0.03, M = 2",
        "no loan",
    ]


def test_equal_loans_are_drawn_apart_and_no_loan_is_said(port0, ax):
    pj.plots.loan(pj.sweep(port0, ALPHA, [0.4, 0.5], 2), ax)
    assert len({line.get_transform().transform((0.1, 0))[1] for line in ax.lines}) == 3
    assert "No one borrows" in ax.texts[0].get_text()


def test_the_mean_variance_frontier_starts_at_the_least_variance(port0, ax):
    volatility, mean = drawn(pj.plots.mean_variance(port0, ax))["frontier"]
    assert volatility[0] == pytest.approx(np.linalg.inv(port0.cov).sum() ** -0.5, rel=0.02)
    assert (volatility[-1], mean[-1]) == pytest.approx((0.25, 0.08))


@pytest.mark.filterwarnings("error:Glyph", "ignore::popl_jax.DataWarning")
def test_chinese_names_get_a_font_or_their_code_points(port0, ax):
    market = pj.Market(port0.mean, port0.cov, ["茅台", "b", "c", "d"])
    assert {"茅台", r"\u8305\u53f0"} & set(legend(pj.plots.mix(pj.solve(market, ALPHA), ax)))
    pj.plots.portfolio(pj.solve(market, 0.1), Figure().add_subplot()).figure.savefig(io.BytesIO())


def test_datasets_are_labelled_for_xarrays_own_plots(port0, ax):
    grid = pj.sweep(port0, ALPHA, weights=True)
    grid["gamma"].plot(ax=ax)
    assert ax.get_xlabel() == "risk tolerance α [fraction]"
    stressed = pj.stress(port0, {"flat": 0.03}, pj.Scenarios.estimation_error(port0, 60, 200), 0.2)
    assert all("long_name" in x.attrs for found in (grid, stressed) for x in found.values())


def test_labels_name_the_markets_own_period(port0):
    yearly = pj.Market(port0.mean, port0.cov, periods_per_year=1)
    grid = pj.sweep(yearly, [0.1, 0.3], [0.01, 0.02], 1)
    stressed = pj.stress(yearly, {"flat": 0.01}, pj.Scenarios.shocks(yearly, [0, -0.01]), 0.3)
    best = pj.solve(yearly, 0.1, [0.01, 0.02], 1)
    for plot, result in (
        ("frontier", grid),
        ("gain", grid),
        ("loan", best),
        ("cardinality", {4: best}),
        ("ceiling", pj.decide_rate(yearly, [0.1, 0.3])),
        ("mean_variance", yearly),
        ("uptake", stressed),
        ("profit", stressed),
    ):
        figure = getattr(pj.plots, plot)(result, Figure().add_subplot()).figure
        labels = " ".join(ax.get_xlabel() + ax.get_ylabel() for ax in figure.axes)
        assert ("per year" in labels, "per period" in labels) == (True, False), plot
    del grid.attrs["time_unit"]  # as in an older store
    assert "per period" in pj.plots.frontier(grid, Figure().add_subplot()).get_ylabel()


def test_the_users_title_is_the_only_one_whether_set_before_or_after(port0):
    def titles(ax):
        return [title for place in ("left", "center", "right") if (title := ax.get_title(place))]

    before = pj.plots.mean_variance(port0, Figure().add_subplot(title="mine"))
    after = pj.plots.mean_variance(port0, Figure().add_subplot())
    assert titles(after) == ["The mean-variance frontier"]
    after.set_title("mine")
    assert titles(before) == titles(after) == ["mine"]
