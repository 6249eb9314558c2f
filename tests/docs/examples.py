"""Run a page's examples, and keep what they print. To record: python -m tests.docs.examples

A block of text straight after an example shows what that example prints, and is recorded too.
"""

import ast
import contextlib
import io
import os
import re
import shlex
import sys
import tempfile
from unittest import mock

import jax
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import pyplot

from experiments import tour
from popl_jax.cli import main

from ..oracles import DATA, ROOT

_NUMBER = re.compile(r"-?\d[\d,]*(?:\.\d*)?(?:e[-+]?\d+)?")
_EXAMPLE = re.compile(
    r"```(?P<language>python|console)\n(?P<code>.*?)```\n(?:\n```text\n(?P<text>.*?)```\n)?",
    re.DOTALL,
)


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def examples_of(page):
    """The tour checks its own pages' Python, but a command may need a file that some writes."""
    return [
        x
        for x in _EXAMPLE.finditer(page.read_text("utf-8"))
        if page not in tour.PAGES or x["language"] == "console" or "write_text" in x["code"]
    ]


PAGES = [x for x in [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))] if examples_of(x)]


def record_of(page):
    return DATA / "examples" / f"{page.stem}.txt"


def _show(value):
    """Results alone. A table or array is given by its means, since layouts vary by version."""
    if hasattr(value, "data_vars"):
        for name, array in value.data_vars.items():
            print(name, end=" ")
            _show(array)
    elif isinstance(value, np.ndarray | jax.Array | xr.DataArray | pd.Series | pd.DataFrame):
        numbers = np.asarray(value.select_dtypes("number") if hasattr(value, "columns") else value)
        if numbers.dtype.kind in "bfiu":
            print(value.shape, f"{np.nan_to_num(numbers.astype(float), posinf=0).mean():.6g}")
    elif isinstance(value, float | str) or type(value).__module__.startswith("popl_jax"):
        print(value)


def _steps(example, names):
    """Run one statement or command at a time, and give the results that it made."""
    if example["language"] == "console":
        for line in example["code"].splitlines():
            assert main(shlex.split(line.removeprefix("$ popl "))) == 0, line
            yield []
        return
    for statement in ast.parse(example["code"]).body:
        if isinstance(statement, ast.Expr):
            yield [eval(ast.unparse(statement), names)]
        else:
            before = dict(names)
            exec(ast.unparse(statement), names)
            yield [x for name, x in names.items() if x is not before.get(name) and not callable(x)]


def output(page):
    """Everything that the examples print or make, when they run in the current folder; and what
    each one prints, where the page shows that."""
    names, everything, shown = {}, io.StringIO(), {}
    with mock.patch.dict(os.environ, COLUMNS="100"), pd.option_context("display.width", 100):
        for example in examples_of(page):
            with contextlib.redirect_stdout(printed := io.StringIO()):
                results = [x for step in _steps(example, names) for x in step]
            is_shown = example["text"] is not None and not (
                page in tour.PAGES and example["language"] == "python"
            )
            if is_shown:
                shown[example] = re.sub(r" +\n", "\n", printed.getvalue())
            with contextlib.redirect_stdout(everything):
                print("" if is_shown else printed.getvalue(), end="")
                for result in results:
                    _show(result)
    pyplot.close("all")
    return everything.getvalue(), shown


def split(text):
    """The words, which must match, and the numbers, which may differ by rounding."""
    numbers = [float(x.replace(",", "")) for x in _NUMBER.findall(text)]
    return _NUMBER.sub(" ", text).split(), numbers


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    for page in (x for x in PAGES if x.stem in sys.argv or len(sys.argv) == 1):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            everything, shown = output(page)
        record_of(page).write_text(everything, "utf-8")
        text = page.read_text("utf-8")
        for example, printed in reversed(shown.items()):
            text = text[: example.start("text")] + printed + text[example.end("text") :]
        page.write_text(text, "utf-8")
