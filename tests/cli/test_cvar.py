import numpy as np
import pytest

import popl_jax as pj

pytestmark = pytest.mark.slow
HISTORY = "made-up-prices --horizon 4w --scenario-count 500"


@pytest.fixture(scope="module")
def listed():
    return pj.Market.from_scenarios(pj.load_returns("made-up-prices"), horizon="4w", count=500)


def test_a_history_and_its_saved_scenarios_give_the_librarys_answer(popl, listed):
    asked = "--alpha 0.1,0.3 --risk cvar --format csv"
    run = popl(f"solve {HISTORY} {asked}")
    assert "popl backtest --risk cvar" in run.err
    popl(f"market {HISTORY} --as-scenarios -o listed.json")
    for table in (run.table(), popl(f"solve listed.json {asked}").table()):
        np.testing.assert_allclose(table["gamma"], pj.solve(listed, [0.1, 0.3], risk="cvar").gamma)


def test_the_frontier_of_mean_and_cvar(popl, listed):
    targets = listed.mean.max() * np.array([0.9, 1.2])
    line = f"mean-cvar {HISTORY} --alpha 0.1 --rate 0.001 --limit 1 --format csv --target"
    table = popl(line, ",".join(map(str, targets))).table()
    np.testing.assert_allclose(table["gamma"], pj.mean_cvar(listed, 0.1, targets, 0.001, 1).gamma)
    assert (table["expected_return"] >= targets - 1e-11).all()
    assert ((table["loan"] == 0) | (table["loan"] > 1e-6)).all()


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("solve made-up-prices --risk cvar --calibrate", "cannot be combined with --risk"),
        ("solve made-up-prices --risk cvar --estimator shrunk", "Scenarios are not estimated"),
        ("solve made-up-prices --scenario-count 5", "used as scenarios"),
        ("market port0 --as-scenarios", "Give a history"),
        ("simulate port0 --risk cvar", "--risk"),
    ],
)
def test_refusals(popl, line, said):
    assert said in popl(line, code=2).err
