"""Run a page's examples, and keep what they print. To record: python -m tests.docs.examples"""

import ast
import contextlib
import io
import os
import re
import shlex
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


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def _python(page):
    code = blocks(page, "python")
    if page in tour.PAGES:  # the tour checks those, but a command may need a file that one writes
        return [block for block in code if "write_text" in block]
    return code


PAGES = [x for x in sorted((ROOT / "docs").glob("*.md")) if _python(x) or blocks(x, "console")]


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


def output(page):
    """What the page's Python and commands print, when they run in the current folder."""
    names, printed = {}, io.StringIO()
    with contextlib.redirect_stdout(printed), mock.patch.dict(os.environ, COLUMNS="100"):
        for statement in ast.parse("\n".join(_python(page))).body:
            if isinstance(statement, ast.Expr):
                _show(eval(ast.unparse(statement), names))
            else:
                before = dict(names)
                exec(ast.unparse(statement), names)
                for name, value in names.items():
                    if value is not before.get(name) and not callable(value):
                        _show(value)
        pyplot.close("all")
        for line in "".join(blocks(page, "console")).splitlines():
            print(line)
            assert main(shlex.split(line.removeprefix("$ popl "))) == 0, line
    return printed.getvalue()


def split(text):
    """The words, which must match, and the numbers, which may differ by rounding."""
    numbers = [float(x.replace(",", "")) for x in _NUMBER.findall(text)]
    return _NUMBER.sub(" ", text).split(), numbers


if __name__ == "__main__":
    os.environ["MPLBACKEND"] = "Agg"
    for page in PAGES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            record_of(page).write_text(output(page), "utf-8")
