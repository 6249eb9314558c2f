import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

pytestmark = pytest.mark.slow


def test_a_study_is_the_librarys(popl):
    line = "backtest made-up-prices --horizon 1y --alpha 0.1,0.4 --limit 0 --window 3y,expanding"
    line += " --estimator sample,shrunk --vary max-share=none,25% --start 2005-01-01"
    text = " ".join(popl(f"{line} -o study.csv --plot study.png").out.split())
    rules = [None, pj.Constraints(max_share=0.25)]
    settings = {"estimator": ["sample", "shrunk"], "constraints": rules, "start": "2005-01-01"}
    study = pj.backtest(
        "made-up-prices",
        [0.1, 0.4],
        ["3y", "expanding"],
        limit=0,
        horizon="1y",
        weights=True,
        **settings,
    )
    np.testing.assert_allclose(
        pd.read_csv("study.csv")["sharpe_ratio"], pj.summarize(study, "alpha")["sharpe_ratio"]
    )
    assert "16 settings tried" in text and "best so far" in text
    rows = popl(f"{line} --full --weights --format csv").table()
    np.testing.assert_allclose(
        rows.filter(like="weight_made"), study["weights"].values.reshape(-1, 8)
    )


def test_a_sweep_over_markets_and_rules(popl, port0):
    port0.scaled(2).save("longer.json")
    table = popl(
        "sweep port0 --compare longer.json --vary max-share=0.3,0.5 --alpha 0.3 --format csv"
    ).table()
    assert table["market"].tolist() == ["port0", "longer.json"] * 2
    best = pj.solve(port0.scaled(2), 0.3, constraints=pj.Constraints(max_share=0.5))
    assert table["gamma"].iloc[-1] == pytest.approx(best.gamma)
    assert "20 market" in popl("sweep port0 --resample 20 --plot many.png").out
    assert "must have the form" in popl("sweep port0 --vary cap=1", code=2).err
