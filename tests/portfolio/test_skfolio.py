import numpy as np
import pytest
from scipy.stats import norm
from sklearn.model_selection import GridSearchCV

import popl_jax as pj
from popl_jax.sklearn import Portfolio

from ..docs.examples import blocks
from ..oracles import ROOT

skfolio = pytest.importorskip("skfolio")

from skfolio import model_selection, optimization  # noqa: E402
from skfolio.metrics import make_scorer  # noqa: E402

from popl_jax.skfolio import Kataoka  # noqa: E402

FOLDS = model_selection.WalkForward(test_size=260, train_size=520)


@pytest.fixture(scope="module")
def returns():
    return pj.load_returns("made-up-prices")


def peer(measure, **options):
    utility = optimization.ObjectiveFunction.MAXIMIZE_UTILITY
    return optimization.MeanRisk(objective_function=utility, risk_measure=measure, **options)


def test_the_mixes_of_a_walk_forward_are_skfolios_and_the_backtests(returns):
    rules, risk = pj.Constraints(max_share=0.3), skfolio.RiskMeasure.STANDARD_DEVIATION
    models = (
        Kataoka(0.4, constraints=rules),
        peer(risk, risk_aversion=-norm.ppf(0.4), max_weights=0.3),
    )
    ours, theirs = (
        [x.weights for x in model_selection.cross_val_predict(model, returns, cv=FOLDS)]
        for model in models
    )
    np.testing.assert_allclose(ours, theirs, atol=2e-3)
    alpha = norm.cdf(norm.ppf(0.4) * 260**0.5)  # the same mix, over a horizon of 260 rows
    walked = pj.backtest(returns, alpha, 520, limit=0, horizon=260, constraints=rules, weights=True)
    np.testing.assert_allclose(walked["weights"].squeeze(), ours, atol=1e-8)


def test_cvar_is_skfolios(returns):
    best = optimization.MeanRisk(risk_measure=skfolio.RiskMeasure.CVAR, cvar_beta=0.9).fit(returns)
    np.testing.assert_allclose(
        Kataoka(0.1, risk="cvar").fit(returns).weights_, best.weights_, atol=2e-3
    )
    fitted = Portfolio(0.1, risk="cvar").fit(returns)
    assert fitted.score(returns) == pytest.approx(float(fitted.solution_.gamma))


def test_combinatorial_folds_and_a_loan(returns):
    model = Kataoka(0.4, "2%/y", 1, horizon="1y")
    paths = model_selection.cross_val_predict(
        model, returns, cv=model_selection.CombinatorialPurgedCV(4, 2)
    )
    assert len(paths) == 3 and all(len(path.returns) == len(returns) for path in paths)
    plain = Portfolio(0.4, "2%/y", 1, horizon="1y").fit(returns)
    assert plain.loan_ == 1
    np.testing.assert_allclose(
        model.fit_predict(returns).returns, plain.predict(returns), atol=1e-15
    )


@pytest.mark.parametrize("kind", [Kataoka, Portfolio])
def test_a_grid_search_over_a_cap(returns, kind):
    scoring = make_scorer(skfolio.RatioMeasure.SORTINO_RATIO) if kind is Kataoka else None
    grid = {"constraints__max_share": [0.15, 0.3]}
    search = GridSearchCV(kind(), grid, cv=FOLDS, scoring=scoring, error_score="raise").fit(returns)
    assert np.ptp(search.cv_results_["mean_test_score"]) > 0
    assert search.best_estimator_.weights_.max() == search.best_params_["constraints__max_share"]


def test_the_manuals_comparison_gives_the_same_weights():
    """Its block for skfolio is fenced as `py`, so that the other examples need no skfolio."""
    page, names = ROOT / "docs" / "comparison.md", {}
    exec("\n".join(blocks(page, "python") + blocks(page, "py")), names)
    np.testing.assert_allclose(names["w"].value, names["best"].weights, atol=1e-4)
