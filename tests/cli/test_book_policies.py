import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj

BOOK = "book made-up-book made-up-daily --funding-rate made-up-rates"
COMPARE = (
    f"{BOOK} --policy today=book --policy tiers=blended:0=2.5%,100000=1.5%,floor=1% "
    "--policy flat=fixed:4%/y --attrition 0.1 --period 2016,2022:2023"
)


@pytest.mark.slow
def test_the_command_compares_policies_as_the_library_does(popl):
    tiers = pj.policies.Spread({0: 0.025, 1e5: 0.015}, True, 0.01)
    terms = {"policies": {"today": "book", "tiers": tiers, "flat": "4%/y"}, "attrition": 0.1}
    book = pj.load_book("made-up-book")
    found = pj.replay(book, "made-up-daily", funding_rate="made-up-rates", **terms)
    for by, options in {
        "policy": {},
        "tier": {"by": "tier"},
        "account": {"by": "account"},
        "period": {"periods": ["2016", "2022:2023"]},
    }.items():
        table = pd.read_csv(io.StringIO(popl(f"{COMPARE} --by {by} --format csv").out))
        np.testing.assert_allclose(table["profit"], pj.summarize(found, **options)["profit"])
    said = " ".join(popl(f"{COMPARE} --plot all.png").out.split())
    assert "the crash in March 2016" in said and "a lower rate attracts nobody" in said
    assert "no loss in this history" in said and "Return on capital is profit over" in said


@pytest.mark.parametrize(
    "line",
    [
        f"{COMPARE} --plot all.png --rule 50%/25% --delay 2d,5d --by start -o rows.csv",
        "book made-up-book made-up-daily --funding-rate 4%/y --tail 10% --capital-cost 12%/y",
    ],
)
def test_a_date_can_be_added_to_a_working_command(line, popl):
    assert "funding" in popl(f"{line} --from 2016-01-04").out


def test_a_schedule_is_read_from_a_file_and_never_overwritten(popl):
    Path("tiers.csv").write_text("balance,spread\n0,2%\n100000,1%", "utf-8")
    line = f"{BOOK} --policy spread:tiers.csv --benchmark 3%/y --from 2012-01-03"
    table = pd.read_csv(io.StringIO(popl(f"{line} --by tier --format csv").out))
    np.testing.assert_allclose(table["rate"], [0.05, 0.04], rtol=0.02)
    assert "is the input file" in popl(f"{line} -o tiers.csv", code=2).err
    assert "is not one of book, fixed" in popl(f"{BOOK} --policy share:0.5", code=2).err
    assert (
        "spread:1%"
        in popl(
            "backtest made-up-prices --horizon 1y --alpha 0.4 --funding-rate 2%/y --policy "
            "spread:1%"
        ).out
    )
