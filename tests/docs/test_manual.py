"""Every example in the manual prints what it did before, and every link leads somewhere."""

import re

import nbformat
import numpy as np
import pytest

from experiments import tour
from popl_jax.cli import main

from ..oracles import ROOT
from . import examples
from .examples import blocks

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize("page", examples.PAGES, ids=lambda page: page.name)
@pytest.mark.slow
def test_examples_print_what_is_recorded(page, tmp_path, monkeypatch):
    """To record a change that is meant: python -m tests.docs.examples"""
    monkeypatch.chdir(tmp_path)
    everything, shown = examples.output(page)
    pairs = [(printed, example["text"]) for example, printed in shown.items()]
    for printed, recorded in [*pairs, (everything, examples.record_of(page).read_text("utf-8"))]:
        words, numbers = examples.split(printed)
        recorded_words, recorded_numbers = examples.split(recorded)
        assert words == recorded_words
        np.testing.assert_allclose(numbers, recorded_numbers, rtol=1e-3, atol=1e-7)
    assert all(printed.strip() for printed, _ in pairs)


@pytest.mark.slow
def test_the_readmes_first_command_writes_a_card_with_a_rate(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (arguments,) = re.findall(r"bin/popl ([^&\n]+)", blocks(PAGES[0], "sh")[0])
    assert main(arguments.split()) == 0
    assert "Lend at" in (tmp_path / "card.html").read_text("utf-8")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_tour_is_the_three_paths():
    assert nbformat.read(tour.TOUR, 4) == tour.notebook(), "Run experiments/tour.py."


@pytest.mark.slow
def test_the_tour_prints_and_draws_what_the_paths_show(monkeypatch):
    monkeypatch.delenv("MPLBACKEND")
    (devices, _), *found = tour.results(nbformat.read(tour.TOUR, 4))
    assert devices.startswith("Running on")
    steps = [step for page in tour.PAGES for step in tour.STEP.finditer(page.read_text("utf-8"))]
    for step, (printed, drawn) in zip(steps, found, strict=True):
        assert len(drawn) == bool(step["picture"]), step["code"]
        assert step["text"] is None or printed.split() == step["text"].split()
    assert sum(len(drawn) for _, drawn in found) == sum(bool(x["picture"]) for x in steps) > 9
