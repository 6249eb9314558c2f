import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

RETURNS, ALPHA = pj.load_returns("made-up-prices"), np.linspace(0.05, 0.45, 9)
YEAR = "made-up-prices --horizon 1y --funding-rate 4%/y"


def test_limit(popl):
    table = popl("limit made-up-prices --days 5 --confidence 99% --format csv").table()
    right = pj.lending_value(RETURNS, days=5, confidence=0.99)
    np.testing.assert_allclose(table["lending_value"], right.lending_value)
    Path("mine.csv").write_text('asset,holding\nmade-up gold,"6,000"\nmade-up tech,4000\n')
    shown = popl("limit made-up-prices --holdings mine.csv --plot limit.png").out
    lent = pj.lending_value(RETURNS, {"made-up gold": 6, "made-up tech": 4}).lending_value
    assert re.search(rf"mine .* 10,000.00 +{1e4 * lent:,.2f}\nBasel +20% to 30%\nReg T", shown)


def test_a_posted_rate_is_shown_rounded_down_and_within_the_lending_limit(popl):
    market = pj.Market.from_returns(RETURNS, horizon="1y")
    limit = np.minimum(pj.lending_value(RETURNS, pj.solve(market, ALPHA).weights).limit, 3)
    right = pj.post_rate(market, ALPHA, limit=limit, funding_rate=0.04, rival_rate=0.09)
    line = f"rate {YEAR} --post --lending-limit --limit 3 --rival-rate 9%/y"
    np.testing.assert_allclose(popl(f"{line} --format csv").table()["rate"], right.rate)
    shown = float(re.match(r"Post a rate of ([\d.]+)%", popl(f"{line} --plot p.png").out)[1]) / 100
    assert right.rate - 1e-4 < shown <= right.rate
    assert "No rate suits" in popl("rate port0 --post --funding-rate 20% --plot p.png").out
    assert "applies only with --post" in popl("rate port0 --rival-rate 0", code=2).err


def test_the_screen_calls_no_break_even_safe(popl):
    assert "safe" not in (shown := popl(f"rate {YEAR}").out)
    assert re.search("lending +break-even", shown)
    assert list(popl(f"rate {YEAR} --format csv").table().filter(like="_limit")) == [
        *("safe_limit", "lending_limit")
    ]


@pytest.mark.filterwarnings("ignore::popl_jax.DataWarning")
def test_a_backtest_takes_a_file_of_rates(popl):
    rates = pd.Series(np.linspace(6, 1, 400), pd.date_range("1994-01-01", periods=400, freq="MS"))
    (rates := rates.rename("FEDFUNDS")).rename_axis("observation_date").to_csv("fred.csv")
    line = "backtest made-up-prices --window 10y --horizon 1y --alpha 0.2,0.4 --delay 5d"
    line += " --funding-rate fred.csv --format csv --policy"
    result = popl(f"{line} secured:posted:0.5")
    assert "as percent a year: 1.00% to 6.00%" in result.err
    policy = {"p": pj.policies.Secured(pj.policies.Posted())}
    walk = pj.backtest(RETURNS, [0.2, 0.4], "10y", policy, 2, rates / 100, horizon="1y", delay=1)
    right = pj.summarize(walk, "alpha")["lender_profit"]
    for table in (result.table(), popl(f"{line} posted --lending-limit").table()):
        np.testing.assert_allclose(table["lender_profit"], right)
