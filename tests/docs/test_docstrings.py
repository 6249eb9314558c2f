"""What `help` shows: a short signature, the choices, and an example that is true."""

import doctest
import inspect
import re

import numpy as np
import pytest
from matplotlib import pyplot

import popl_jax as pj
from popl_jax.sklearn import Portfolio

from ..oracles import ROOT

# Those that a user makes; the other classes are results.
MADE = (pj.Book, pj.Constraints, pj.Holdings, pj.Margins, pj.Market, pj.Scenarios, Portfolio)
# Their examples need training, and stand with that of `learn`; or with that of their class.
SHOWN_WITH = {"plots.learning": pj.learn, "Learned": pj.learn, "Portfolio": Portfolio}


def public():
    modules = {"": pj, "core.": pj.core, "plots.": pj.plots, "policies.": pj.policies}
    named = {prefix + x: getattr(each, x) for prefix, each in modules.items() for x in each.__all__}
    for name, value in (named | {"Portfolio": Portfolio}).items():
        if inspect.isfunction(value) or value in MADE or name.startswith("policies."):
            yield name, value
        for member in vars(value) if inspect.isclass(value) else ():
            if not member.startswith("_") and inspect.isroutine(method := getattr(value, member)):
                yield f"{name}.{member}", method


PUBLIC = dict(public())
EXAMPLES = {name: x for name, x in PUBLIC.items() if ">>>" in x.__doc__}
EXAMPLES["Solution.holdings"] = pj.Solution.holdings


def test_everything_has_an_example():
    for name in PUBLIC.keys() - EXAMPLES.keys():
        assert ">>>" in (SHOWN_WITH.get(name) or SHOWN_WITH[name.split(".")[0]]).__doc__


@pytest.mark.slow
@pytest.mark.parametrize("name", EXAMPLES)
def test_example(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, said = inspect.getdoc(EXAMPLES[name]), []
    example = doctest.DocTestParser().get_doctest(text, {"np": np, "pj": pj}, name, None, 0)
    outcome = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example, out=said.append)
    pyplot.close("all")
    assert outcome.attempted and not outcome.failed, "".join(said)


def test_no_signature_spells_out_a_long_type():
    for name, value in PUBLIC.items():
        for parameter in inspect.signature(value).parameters.values():
            assert len(str(parameter)) < 90, name
    assert len(str(inspect.signature(pj.solve))) < 450


def test_the_reference_has_every_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.md"))
    listed = re.findall(r"^::: popl_jax\.(\S+)", pages, re.MULTILINE)
    assert sorted(listed) == sorted(
        {*pj.__all__, "sklearn.Portfolio", "skfolio.Kataoka"} - {"__version__"}
    )


CHOICES = {
    'pj.solve(market, 0.1, method="{}")': ("barrier", "barier"),
    'pj.core.solve(market.mean, market.cov, 0.1, method="{}")': ("gradient", "grad"),
    'pj.sweep(market, 0.1, ["4%/y", 0], risk="{}")': ("cvar", "CVaR"),
    'pj.decide_rate(market, 0.1, funding_rate="4%/y", dtype="{}")': ("float32", "float16"),
    'pj.breaking_point(market, 0.1, "2%/y", shock="{}")': ("mean", "means"),
    'pj.load("prices.csv", estimator="{}")': ("shrunk", "shrink"),
    'pj.load("prices.csv", shrinkage="{}")': ("ledoit-wolf", "ledoit"),
    'pj.load_returns("prices.csv", kind="{}")': ("prices", "price"),
    'pj.load_holdings("mine.csv", decimal="{}")': (",", ";"),
}


@pytest.mark.slow
def test_mypy_takes_each_choice_and_rejects_its_misspelling(tmp_path, monkeypatch):
    mypy = pytest.importorskip("mypy.api")
    monkeypatch.chdir(ROOT)
    calls = [call.format(word) for call, words in CHOICES.items() for word in words]
    program = "\n".join(["import popl_jax as pj", 'market = pj.load("port0")', *calls])
    (path := tmp_path / "calls.py").write_text(program)
    said, _, _ = mypy.run([str(path)])
    wrong = re.findall(r"calls.py:(\d+): error", said)
    assert list(map(int, wrong)) == list(range(4, len(calls) + 3, 2)), said
