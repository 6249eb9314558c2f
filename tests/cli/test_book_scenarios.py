from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

pytestmark = pytest.mark.slow
BOOK = "book made-up-book made-up-daily"


@pytest.fixture(scope="module")
def book():
    return pj.load_book("made-up-book")


def test_scenarios_are_the_librarys_with_yearly_rates(popl, book):
    Path("mine.csv").write_text("date,index\n2025-12-31,100\n2026-06-30,55\n")
    line = f"{BOOK} --horizon 6m --funding-rate 4%/y --benchmark 5%/y --paths 20 --seed 3"
    line += " --policy a=spread:1% --policy b=fixed:3% --scenario made-up-scenario"
    text = popl(f"{line} --scenario own=mine.csv -o out.csv --plot out.png").out
    own = pj.StressScenario({"2025-12-31": 100, "2026-06-30": 55}, rate=0.04)
    policies = {"a": pj.policies.Spread(0.01), "b": "6%/y"}
    scenarios = {"first": "made-up-scenario", "own": own}
    found = pj.stress_book(book, "made-up-daily", scenarios, 20, None, policies, seed=3, basis=0.01)
    table = pd.read_csv("out.csv")
    np.testing.assert_allclose(table["profit"], pj.summarize(found)["profit"])
    assert "In the scenario 'own', the index falls by 45%" in " ".join(text.split())


def test_concentration_under_a_schedule(popl, book):
    line = f"{BOOK} --concentration --fall 70% --short-maintenance 50% --format csv --maintenance"
    table = popl(line, "30%,made-up tech=60%").table()
    rule = pj.Margins({"made-up tech": 0.6, "*": 0.3}, short_maintenance=0.5)
    expected = pj.concentration(book, 0.7, maintenance=rule)
    assert table["asset"].tolist() == expected.index.tolist()
    np.testing.assert_allclose(table[["loss", "calls"]], expected[["loss", "calls"]])


def test_loose_terms_are_pointed_out_and_the_hint_ends_that(popl):
    line = f"{BOOK} --from 2016-01-04 --rule lending-values --jump 10% --format csv"
    assert "looser than US rules" in popl(line).err
    held = popl(f"{line} --minimum us")
    assert "looser" not in held.err and held.table()["lending_value"].max() == 0.5
    assert "--minimum us" in " ".join(popl("limit made-up-daily").out.split())


def test_a_volume_in_thousands(popl):
    Path("mine.csv").write_text("asset,value\nmade-up tech,8000000\ncash,0\n")
    Path("volume.csv").write_text("asset,volume\nmade-up tech,1000\n")
    line = "limit made-up-daily --holdings mine.csv --volume volume.csv --volume-scale 1000"
    table = popl(f"{line} --participation 10% --format csv").table()
    assert table["days_to_sell"].item() == 80
    assert [*table][5:] == ["collateral", "most_debt", "looser_than_us", "days_to_sell"]


@pytest.mark.parametrize(
    ("line", "said"),
    [
        (f"{BOOK} --paths 10", "--paths applies only with --scenario"),
        (f"{BOOK} --fall 30%", "--fall applies only with --concentration"),
        (f"{BOOK} --by path --format csv", "--by path needs --scenario"),
        (f"{BOOK} --participation 10%", "applies only with --volume"),
        (f"{BOOK} --minimum finra", "must have one of these forms"),
        ("report made-up-daily --scenario made-up-scenario", "--scenario applies only with --book"),
    ],
)
def test_no_option_is_ignored(popl, line, said):
    assert said in popl(line, code=2).err
