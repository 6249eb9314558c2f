import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sklearn.covariance import ledoit_wolf
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

import popl_jax as pj
from popl_jax.sklearn import Portfolio

pytestmark = pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")


def history(rows=120, n=4, seed=0):
    draw = np.random.default_rng(seed)
    values = draw.normal(0.003, 0.02, (rows, n)) * draw.uniform(0.8, 1.3, n)
    values += draw.normal(0, 0.015, (rows, 1))
    return pd.DataFrame(values, pd.date_range("2015-01-02", periods=rows, freq="W-FRI")).add_prefix(
        "s"
    )


def jorion(returns):
    (rows, n), mean, cov = returns.shape, returns.mean().to_numpy(), ledoit_wolf(returns)[0]
    inverse = np.linalg.inv(cov)
    common = inverse.sum(axis=0) @ mean / inverse.sum()
    weight = (n + 2) / (n + 2 + rows * (mean - common) @ inverse @ (mean - common))
    return (1 - weight) * mean + weight * common, cov


def quarter(returns):
    mean, sigma, rows = returns.mean(), returns.std(), len(returns)
    correlation = ledoit_wolf(returns / sigma)[0] * rows / (rows - 1)
    return mean.mean() + (mean - mean.mean()) / 4, correlation * np.outer(sigma, sigma)


@pytest.mark.parametrize("shape", [(120, 4), (30, 50)])
@pytest.mark.parametrize(("name", "formula"), [("bayes-stein", jorion), ("shrunk", quarter)])
def test_the_rules_are_their_formulas(name, formula, shape):
    market, (mean, cov) = pj.Market.from_returns(x := history(*shape), estimator=name), formula(x)
    np.testing.assert_allclose(market.mean, mean, rtol=1e-7)
    np.testing.assert_allclose(market.cov, cov, rtol=1e-9)


def test_cash_keeps_its_yield_and_stays_riskless():
    market = pj.Market.from_returns(history().assign(cash=0.0005), estimator="shrunk")
    np.testing.assert_allclose(market.mean, [*quarter(history())[0], 0.0005])
    assert market.volatility[-1] < 1e-15


class Prior:
    def fit(self, X):
        assert not hasattr(self, "return_distribution_")
        mean, cov = quarter(X)
        self.return_distribution_ = SimpleNamespace(mu=mean.to_numpy(), covariance=cov)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "own"), [("bayes-stein", jorion), ("shrunk", Prior())])
def test_every_window_and_fold_is_estimated_afresh_on_the_device_as_on_the_host(name, own):
    returns, options = history(), {"horizon": 20, "calibrate": True}
    built_in, theirs, plain = (
        pj.backtest(returns, [0.1, 0.4], 60, estimator=x, **options) for x in (name, own, None)
    )
    xr.testing.assert_allclose(built_in, theirs, atol=1e-8)
    second = pj.Market.from_returns(returns[20:80], horizon=20, estimator=name)
    np.testing.assert_allclose(built_in["model_ceiling"][1], pj.solve(second, [0.1, 0.4]).gamma)
    assert abs(built_in["ceiling"] - plain["ceiling"]).max() > 1e-4
    drawn = [pj.Scenarios.bootstrap(returns, 2, estimator=x) for x in (name, own, None)]
    np.testing.assert_allclose(drawn[0][1].mean, drawn[1][1].mean, rtol=1e-7)
    assert len({str(x._data.identity()[0][-1]) for x in drawn}) == 3


def test_a_skfolio_prior():
    prior = pytest.importorskip("skfolio.prior").EmpiricalPrior()
    market = pj.Market.from_returns(history(), estimator=prior)
    np.testing.assert_allclose(market.cov, history().cov())


def test_an_estimators_labels_are_followed_and_its_faults_named():
    returns = history()
    market = pj.Market.from_returns(returns, estimator=lambda x: (x.mean()[::-1], x.cov()))
    np.testing.assert_allclose([market.mean, market.volatility], [returns.mean(), returns.std()])
    for options, said in (
        ({"estimator": "shrink"}, "unknown; use 'sample', 'shrunk'"),
        ({"estimator": Prior}, "an instance"),
        ({"estimator": jorion, "shrinkage": True}, "Leave shrinkage out"),
        ({"estimator": lambda x: x.mean()}, "must return"),
        ({"estimator": lambda x: (x.mean(), -x.cov())}, "rows 2015-01-02 to .* negative variance"),
    ):
        with pytest.raises(pj.InputError, match=said):
            pj.Market.from_returns(returns, **options)
    with pytest.raises(pj.InputError, match="estimator needs a history"):
        pj.load("port0", estimator="shrunk")


VIEWS, SURE = {"asset1": 0.08, ("asset3", "asset4"): 0.02}, [0.3, 0.8]


def test_views_are_pyportfolioopts(port0):
    """The figures are from version 1.6.0, with Idzorek's uncertainties."""
    own = port0.with_views(VIEWS, SURE)
    mean = [0.060212986216, 0.044360753791, 0.076357523532, 0.060407089316]
    np.testing.assert_allclose(own.mean, mean, atol=1e-11)
    np.testing.assert_array_equal(own.cov, port0.cov)
    prior = {"weights": [4, 3, 2, 1], "risk_aversion": 2.5, "riskless_rate": 0.01}
    implied = port0.with_views(VIEWS, SURE, tau=0.05, **prior)
    mean = [0.029664896574, -0.009946082472, 0.01292910564, -0.006269997412]
    cov = [0.01032515384468, -0.01089425215191, 0.06358013582424]
    np.testing.assert_allclose(implied.mean, mean, atol=1e-11)
    np.testing.assert_allclose(implied.cov[[0, 2, 3], [0, 3, 3]], cov, atol=1e-13)


def test_a_view_is_followed_as_far_as_it_is_trusted(port0):
    for confidence in (0, 0.4, 1):
        moved = port0.with_views({"asset2": 0.1}, confidence).mean[1] - port0.mean[1]
        assert moved == pytest.approx(confidence * (0.1 - port0.mean[1]))
    weights = np.array([0.4, 0.3, 0.2, 0.1])
    implied = port0.with_views({}, weights=weights)
    assert weights @ implied.mean == pytest.approx(weights @ port0.mean)
    tangency = np.linalg.solve(port0.cov, implied.mean)
    np.testing.assert_allclose(tangency / tangency.sum(), weights)
    factors = pj.Market.from_factors(port0.mean, [[0.1], [0.2], [0.1], [0.3]], [0.01] * 4)
    dense = pj.Market(factors.mean, factors.cov)
    np.testing.assert_allclose(*(x.with_views(VIEWS, SURE).mean for x in (factors, dense)))
    for views, said in (
        ({"asset1": 0.1, "asset2": 0.1, ("asset1", "asset2"): 0.02}, "contradict"),
        ({("asset1", "asset1"): 0.1}, "a pair of two"),
        ({"nine": 0.1}, "nine"),
    ):
        with pytest.raises(pj.InputError, match=said):
            port0.with_views(views, 1)


def test_the_scikit_learn_estimator_in_a_grid_search():
    returns, splits = history(), TimeSeriesSplit(3)
    model = Portfolio(0.45, 0.01, 1, horizon="1y")
    search = GridSearchCV(model, {"estimator": ["sample", "shrunk"]}, cv=splits).fit(returns)
    for i, (early, late) in enumerate(splits.split(returns)):
        market = pj.Market.from_returns(returns.iloc[early], horizon=52, estimator="shrunk")
        best = pj.solve(market, 0.45, 0.01, 1)
        earned = returns.iloc[late] @ best.weights - best.loan * 0.01 / 52
        score = 52 * earned.mean() - 0.12566134685507402 * 52**0.5 * earned.std()
        assert search.cv_results_[f"split{i}_test_score"][1] == pytest.approx(score)
    np.testing.assert_allclose(search.predict(returns.iloc[:, ::-1]), search.predict(returns))


@pytest.mark.slow
def test_optional_libraries_wait_until_they_are_used():
    code = "from popl_jax import *; import sys; print({'sklearn', 'optax'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("rows", [120, 12])
def test_bayes_stein_on_the_sample_covariance_has_jorions_factor(rows):
    returns, n = history(rows), 4
    mean, inverse = returns.mean(), np.linalg.inv(returns.cov() * (rows - 1) / (rows - n - 2))
    common = inverse.sum(axis=0) @ mean / inverse.sum()
    weight = (n + 2) / (n + 2 + rows * (mean - common) @ inverse @ (mean - common))
    market = pj.Market.from_returns(returns, estimator="bayes-stein", shrinkage=False)
    np.testing.assert_allclose(market.mean, (1 - weight) * mean + weight * common, rtol=1e-7)


class YearlyPrior:
    """It has skfolio's interface, and gives figures for 52 rows."""

    def get_params(self):
        return {"prior_estimator__investment_horizon": 52}

    def fit(self, X):
        self.return_distribution_ = SimpleNamespace(mu=52 * X.mean(), covariance=52 * X.cov())


@pytest.mark.parametrize(("horizon", "rows"), [(1, 52), ("1y", 52), (52, 52), ("3m", 13)])
def test_a_priors_own_horizon_is_not_scaled_again(horizon, rows):
    market = pj.Market.from_returns(history(), horizon=horizon, estimator=YearlyPrior())
    assert market.horizon == rows
    np.testing.assert_allclose(market.mean, rows * history().mean())


def test_skfolio_priors_with_a_horizon_or_factors():
    priors, returns = pytest.importorskip("skfolio.prior"), history()
    prior = priors.EmpiricalPrior(is_log_normal=True, investment_horizon=52)
    market = pj.Market.from_returns(returns, horizon="1y", estimator=prior)
    np.testing.assert_allclose(market.mean, prior.fit(returns).return_distribution_.mu)
    prior, factors = priors.TimeSeriesFactorModel(), returns.mean(axis=1).to_frame("market")
    with pytest.raises(pj.InputError, match="wrap it in a function"):
        pj.Market.from_returns(returns, estimator=prior)

    def wrapped(rows):
        found = prior.fit(rows, factors=factors.loc[rows.index]).return_distribution_
        return found.mu, found.covariance

    found = pj.Market.from_returns(returns, estimator=wrapped)
    np.testing.assert_allclose(found.mean, prior.return_distribution_.mu)


def test_the_sklearn_estimator_reads_new_rows_as_it_reads_those_that_it_fits():
    prices = 100 * (1 + history()).cumprod()
    fitted = Portfolio(0.3).fit(changes := prices.pct_change())
    earned = fitted.predict(changes)
    assert np.isnan(earned[0]) and fitted.score(changes) == fitted.score(changes[1:])
    np.testing.assert_allclose(earned[1:], changes[1:] @ fitted.weights_)
    for method in (fitted.predict, fitted.score):
        with pytest.raises(pj.InputError, match="looks like prices"):
            method(prices)
    changes.iloc[50:60, fitted.weights_.argmax()] = np.nan
    with pytest.warns(pj.DataWarning, match=r"\(10 rows\) has no return"):
        assert np.isfinite(fitted.predict(changes)[1:]).all()
    assert list(fitted.feature_names_in_) == list(prices)
    fitted.set_params(horizon="1y", periods_per_year=52).fit(history().to_numpy())
    assert fitted.market_.horizon == 52 and not hasattr(fitted, "feature_names_in_")
