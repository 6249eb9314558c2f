import re
import shutil
import subprocess
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pytest

import popl_jax as pj
from popl_jax.cli import main

pytestmark = pytest.mark.slow
NAMES = ["<script>alert(1)</script>", "{{ 7 * 7 }}", "贵州茅台", "x" * 200]


def rows(page, section):
    body = re.search(rf'<section id="{section}">.*?<tbody>(.*?)</tbody>', page, re.DOTALL)[1]
    cells = (re.findall(r"<t[hd].*?>(.*?)</t[hd]>", row) for row in body.split("</tr>")[:-1])
    return [[re.sub("<.*?>", "", cell) for cell in row] for row in cells]


def fractions(cells):
    return [np.nan if cell == "-" else float(cell.rstrip("%")) / 100 for cell in cells]


@pytest.fixture(scope="module")
def returns():
    return pj.load_returns("made-up-prices")


def test_the_card_holds_the_librarys_numbers_as_yearly_rates(returns, tmp_path, capsys):
    line = "report made-up-prices --horizon 6m --funding-rate 4%/y --alpha 0.1,0.4 --max-share 0.3"
    path = tmp_path / "card.html"
    assert main([*line.split(), "-o", str(path)]) == 0
    page, rules = path.read_text("utf-8"), pj.Constraints(max_share=0.3)
    calibration = pj.calibrate(returns, [0.1, 0.4], 26, constraints=rules)
    decision = pj.decide_rate(calibration, funding_rate=0.02, tail_df=5)
    expected = [decision.floor, decision.ceiling, decision.model_ceiling, decision.rate]
    shown = [fractions(row[1:5]) for row in rows(page, "rates")]
    np.testing.assert_allclose(shown, 2 * np.transpose(expected), atol=5.1e-5)
    posted = pj.post_rate(calibration, funding_rate=0.02, tail_df=5)
    assert f"Lend at {2 * posted.rate:.2%} a year" in " ".join(capsys.readouterr().out.split())
    assert max(fractions(row[1] for row in rows(page, "portfolio"))) == 0.3
    card = {"card": pj.policies.Secured(pj.policies.Posted())}
    terms = {"horizon": 26, "maintenance": 0.25, "calibrate": True, "constraints": rules}
    with pytest.warns(pj.DataWarning, match="before the first loan is short"):
        walk = pj.backtest(returns, [0.1, 0.4], 519, card, 1, 0.02, **terms).squeeze()
    table = np.array(rows(page, "walk"))
    np.testing.assert_allclose(fractions(table[:, 1]), walk["breach_rate"], atol=5.1e-4)
    assert table[:, 3].astype(int).tolist() == (walk["loan"] > 0).sum("period").values.tolist()
    earned = 2 * walk["lender_profit"][:, 1].sum() / walk["loan"][:, 1].sum()
    assert fractions(table[1:, 7]) == pytest.approx([float(earned)], abs=5.1e-5)
    assert line in page and pj.__version__ in page


def test_the_opening_and_the_body_are_of_one_contract():
    returns = pj.load_returns("made-up-daily")
    terms = {"limit": 4, "maintenance": 0.3, "delay": "10d", "slippage": 0.2}
    card = pj.report(returns, [0.42, 0.48], horizon="1y", funding_rate=0.01, **terms)
    assert "on its first day" in card.answer and "suits both sides" not in card.answer
    assert card.borrows.all() and (card.limit / (1 + card.limit) < 0.9 * 0.7).all()
    assert (card.decision.limit == 4).all()
    rate, _, _, takers, profit, worst = re.findall("<dd>(.*?)</dd>", card.html)
    own, *others = rows(card.html, "calls")
    assert rate == f"{card.rate:.2%}" and [rate, takers, profit, "100%"] in [
        row[:4] for row in rows(card.html, "stress")
    ]
    assert (own[0], own[4]) == ("This card", profit)
    assert ["The full loan limit, at a margin of 30%", "4×", "on the first day"] in [
        row[:3] for row in others
    ]
    pool = pj.Book((1 + card.limit)[:, None] * card.decision.weights, card.limit, card.rate)
    past = pj.replay(pool, returns, "1y", card.maintenance, 10, 0.2)
    loss = float(past["loss"].max() / card.limit.sum())
    assert loss > 0.01 and fractions([own[5]]) == pytest.approx([loss], rel=0.05)
    assert fractions([worst]) >= fractions([own[5]])
    assert (
        "The most cautious, at α = 42%" in card.html
        and "The least cautious, at α = 48%" in card.html
    )
    assert len(re.findall(r"\.(?: [A-Z]|$)", card.answer)) <= 4


def test_with_a_book_the_card_is_about_the_book():
    returns, book = pj.load_returns("made-up-daily"), pj.load_book("made-up-book")
    policies = {"today": pj.policies.Spread("1.5%"), "flat": "7%/y"}
    rates = pd.Series([0.01, 0.03], pd.DatetimeIndex([returns.index[0], returns.index[-2]]))
    terms = {"funding_rate": rates, "policies": policies, "delay": 5}
    stress = {"scenarios": "made-up-scenario", "paths": 20}
    card = pj.report(returns, [0.42, 0.48], horizon="1y", book=book, **terms, **stress)
    opening, _, model = card.html.partition("hypothetical optimising borrowers")
    scale = {"m": 1e6}
    shown = [
        float(x.replace(",", "").rstrip("m")) * scale.get(x[-1], 1)
        for x in re.findall("<dd>(.*?)</dd>", opening)
    ]
    lent, past = book.debt.clip(0).sum(), pj.replay(book, returns, **terms)
    stressed = pj.stress_book(book, returns, policies=policies, **stress)
    expected = [lent, 0.015 * lent, past["loss"][0].max(), stressed["expected_shortfall"][0, 0]]
    assert shown == pytest.approx(
        [*map(float, expected), pj.concentration(book)["loss"].max()], 0.04
    )
    assert card.answer.startswith("The book has 33.1m on loan") and "Lend at" not in opening
    assert re.search(r"flat</th><td>1\.32m</td><td>4\.00%", opening)
    assert f"Lend at {card.rate:.2%}" in model and card.decision.funding_rate[0] == 0.03
    capped = pj.calibrate(returns, [0.42, 0.48], "1y", constraints=pj.Constraints(max_share=0.25))
    limits = np.floor(100 * pj.lending_value(returns, capped.weights).limit.clip(max=1)) / 100
    rate = pj.post_rate(capped, limit=limits, funding_rate=0.03, tail_df=5).rate
    assert ["At most 25% in one holding", f"{rate:.2%}"] in rows(card.html, "model")


def test_a_rivals_rate_is_never_passed(stated):
    port0, rival = pj.load("port0"), 0.8 * stated.rate
    card = pj.report(port0, [0.1, 0.3], funding_rate=0.01, rival_rate=rival)
    assert 0.01 < card.rate < rival
    assert max(fractions(row[0] for row in rows(card.html, "stress"))) < rival
    assert (
        "A competitor lends at 0.50%"
        in pj.report(port0, funding_rate=0.01, rival_rate=0.005).answer
    )


def test_a_calm_history_is_called_calm():
    returns = pj.load_returns("made-up-daily").loc["2017":]
    with pytest.warns(pj.DataWarning, match="history is short"):
        card = pj.report(returns, [0.42, 0.48], horizon="1y", funding_rate=0.01)
    assert "contain no crash" in card.answer


def test_a_term_longer_than_the_history_is_refused(returns):
    for source in (returns, pj.Market.from_returns(returns)):
        with pytest.raises(pj.InputError, match="100 years cannot be judged from 30 years"):
            pj.report(source, horizon="100y")


def test_it_says_why_no_rate_suits_and_what_it_warned_of(returns):
    with pytest.warns(pj.DataWarning, match="too short"):
        card = pj.report(returns.iloc[:100], [0.1, 0.4], horizon="1y", funding_rate=0.9)
    assert card.answer.startswith("No interest rate suits")
    assert "Left out, since no loan is made" in card.html
    assert "too short" in card.html.partition('id="warnings"')[2]


@pytest.fixture(scope="module")
def stated():
    port0 = pj.load("port0")
    return pj.report(pj.Market(port0.mean, port0.cov, NAMES), [0.1, 0.3], funding_rate=0.01)


def test_with_no_history_it_leaves_out_what_needs_one(stated):
    assert "not tested out of sample" in stated.answer
    assert "per period" in stated.answer
    assert "Left out, since it needs a history" in stated.html
    assert not re.search(r"<script|https?:|\bnan\b", stated.html)
    assert stated._repr_html_().count("<") == 2


@pytest.mark.parametrize("width", [360, 1200])
def test_in_a_browser_names_stay_text_and_the_page_fits(stated, tmp_path, width):
    if not (browser := next(filter(shutil.which, ["chromium", "google-chrome"]), None)):
        pytest.skip("needs Chromium")
    stated.save(tmp_path / "card.html")
    (tmp_path / "look.html").write_text(f"""<iframe src="card.html" width="{width}" onload="
        const page = this.contentDocument, root = page.documentElement;
        const names = [...page.querySelectorAll('#portfolio tbody th')].map(x => x.textContent);
        const drawn = [...page.images].map(x => x.naturalWidth > 0);
        const boxes = [root, ...page.querySelectorAll('#stress .scroll, #rates .scroll')];
        const fits = boxes.every(x => x.scrollWidth <= x.clientWidth);
        document.body.textContent = [fits, page.scripts.length,
            drawn, ...names.sort().map(encodeURIComponent)].join('|')"></iframe>""")
    flags = "--headless --no-sandbox --disable-background-networking --allow-file-access-from-files"
    call = [browser, *flags.split(), f"--user-data-dir={tmp_path}/profile", "--dump-dom"]
    seen = subprocess.run(
        [*call, (tmp_path / "look.html").as_uri()], capture_output=True, text=True, timeout=120
    ).stdout
    said = re.search("<body>(.*?)\\s*</body>", seen, re.DOTALL)[1]
    fits, scripts, drawn, *names = said.split("|")
    assert (fits, scripts, drawn) == ("true", "0", "true,true")
    assert list(map(unquote, names)) == sorted(NAMES)


@pytest.mark.parametrize("bad", [{"limit": 0}, {"slippage": 2}, {"maintenance": 1}, {"seed": -1}])
def test_bad_terms_are_refused_even_where_their_section_is_left_out(bad):
    with pytest.raises(pj.InputError, match=next(iter(bad))):
        pj.report("port0", funding_rate=0.5, **bad)


def test_the_made_up_history_is_fixed_and_hides_no_file(returns, tmp_path, monkeypatch):
    assert (returns.shape, returns.attrs["periods_per_year"]) == ((1559, 8), 52)
    assert returns.to_numpy().sum() == pytest.approx(26.461811, rel=1e-6)
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"mine": [100, 101, 99.5, 102]}).to_csv("made-up-prices", index=False)
    assert list(pj.load_returns("made-up-prices")) == ["mine"]


def test_a_card_neither_takes_nor_hides_another_threads_warnings():
    from concurrent.futures import ThreadPoolExecutor

    from popl_jax.card import noted

    with pytest.warns(pj.DataWarning, match="times own capital"), noted() as on_card:
        ThreadPoolExecutor(1).submit(pj.solve, pj.load("port0"), 0.3, limit=5000).result()
    assert on_card == []
