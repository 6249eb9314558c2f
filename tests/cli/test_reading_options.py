"""Every reading option against every command: each gives what the plain file gives."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from popl_jax.cli import _options, _popl

_DATES = pd.date_range("2019-01-04", periods=90, freq="W-FRI", name="Date")
_MOVES = np.random.default_rng(0).normal(0.006, 0.02, (90, 3)).round(4)
RETURNS = pd.DataFrame(_MOVES, _DATES, ["A", "B", "Ж"])
COMMANDS = {
    "solve": "--alpha 0.4 --rate 2%/y --limit 1 --calibrate",
    "sweep": "--alpha 0.4 --rate 2%/y --limit 1",
    "rate": "--alpha 0.4 --funding-rate 1%/y",
    "advise": "--rate 2%/y --capital 1000",
    "limit": "",
    "market": "",
    "markowitz": "--target 5%/y",
    "mean-cvar": "--alpha 0.2 --target 5%/y --scenario-count 100",
    "roy": "--target 1%/y",
    "mean-variance": "--risk-aversion 0.5",
    "stress": "--alpha 0.4 --scenarios rolling --window 1y --step 3m --rate 2%/y",
    "backtest": "--alpha 0.4 --window 1y --rate 2%/y",
    "plan": "--alpha 0.4 --rate 2%/y --limit 1",
    "simulate": "--alpha 0.2 --rate 2%/y --limit 2.9 --always-borrow --paths 128 --history",
    "report": "--alpha 0.4 --funding-rate 1%/y",
    "book": "--maintenance 1%",
}


def _workbook():
    with pd.ExcelWriter(data := io.BytesIO(), engine="openpyxl") as book:
        (2 * RETURNS).to_excel(book, sheet_name="Other")
        RETURNS.to_excel(book, sheet_name="Ours")
    return data.getvalue()


FILES = {
    "--kind growth": lambda: (1 + RETURNS).to_csv(),
    "--percent": lambda: (100 * RETURNS).to_csv(),
    "--dayfirst": lambda: RETURNS.to_csv(date_format="%d/%m/%Y"),
    "--decimal ,": lambda: RETURNS.to_csv(sep=";", decimal=","),
    "--sheet Ours": _workbook,
    "--encoding cp1251": lambda: RETURNS.to_csv().encode("cp1251"),
    "--table 2": lambda: f"Twice\n{(2 * RETURNS).to_csv()}\nOurs\n{RETURNS.to_csv()}",
    "--columns A,B,Ж": lambda: RETURNS.assign(X=0.05).to_csv(),
    "--exclude X": lambda: RETURNS.assign(X="none given").to_csv(),
    "--min-history 1y": lambda: RETURNS.assign(X=RETURNS["A"][-9:]).to_csv(),
    "--periods-per-year 52": lambda: RETURNS.to_csv(index=False),
}


def test_no_command_or_option_is_left_out():
    assert set(COMMANDS) == set(_popl.commands) - {"holdings", "bench"}  # which read no history
    options = _options.history(lambda: None).__click_params__
    untested = {x.opts[0] for x in options} - {option.split()[0] for option in FILES}
    assert untested == {"market", "--horizon", "--shrinkage", "--estimator", "--nearest-valid"}


def typed(command):
    Path("book.csv").write_text("account,asset,value,debt\nx,A,100,97\ny,Ж,50,48", "utf-8")
    return "book book.csv" if command == "book" else command


def figures(popl, command, content, option=""):
    Path("data").write_bytes(content if isinstance(content, bytes) else content.encode())
    term = "--horizon 3m" * (command != "limit")
    out = popl(f"{typed(command)} data {term} {COMMANDS[command]} {option}").out
    if command == "report":
        out += " ".join(re.findall(r"<td>(.*?)</td>", Path("card.html").read_text("utf-8")))
    if command == "book":  # as are its starts
        when = r"\d{4}-\d\d-\d\d|period\s+\d+|[A-Z][a-z]+\s+\d{4}"
        out = " ".join(re.sub(when, "", out).split())
    if command == "advise":  # it names the worst term by its dates, or else by its rows
        out = re.sub(r"\((rows \d+|\w+ \d{4}) to [\w ]+\)", "", " ".join(out.split()))
    return re.sub(r" +\de[-+]\d\d", "", out)  # a gap is rounding


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_each_option_gives_the_plain_files_answer(popl, command):
    plain = figures(popl, command, RETURNS.to_csv())
    for option, content in FILES.items():
        assert figures(popl, command, content(), option) == plain, option
    if command not in ("limit", "book", "mean-cvar"):
        for option in ("--shrinkage", "--estimator bayes-stein"):
            assert figures(popl, command, RETURNS.to_csv(), option) != plain, option
    refused = popl(f"{typed(command)} data {COMMANDS[command]} --nearest-valid", code=2)
    assert "only to a covariance" in refused.err
