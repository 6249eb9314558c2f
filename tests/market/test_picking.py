"""Which assets a rule means: names, positions, masks, sectors, and the titles of a file."""

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest

import popl_jax as pj
from popl_jax._io.accounts.groups import read_groups, read_sectors
from popl_jax.cli import main

from ..oracles import DATA, clarabel_ruled, factor_of

pytestmark = pytest.mark.filterwarnings("error::popl_jax.DataWarning")
FILES, NAMES = DATA / "ordinary", ["AAA", "BBB", "CCC", "DDD"]
MASK = [False, True, False, True]
SECTORS = pd.Series({"ZZZ": "Oil", "DDD": "Bank", "CCC": "Food", "BBB": "Bank", "AAA": "Tech"})


@pytest.fixture(scope="module")
def market(port0):
    return pj.Market(port0.mean, port0.cov, NAMES)


@pytest.fixture(scope="module")
def right(market):
    return clarabel_ruled(market, factor_of(market.cov), 0.4, groups={"g": ([1, 3], 0, 0.2)})[0]


def capped(assets):
    return pj.Constraints(groups={"g": (assets, 0, 0.2)})


@pytest.mark.parametrize(
    "assets",
    [
        *(["BBB", "DDD"], {1, 3}, np.array([3, 1]), ["BBB", 3], pd.Index(["DDD", "BBB"])),
        *(MASK, np.array(MASK), pd.Series(MASK), pl.Series(MASK), SECTORS == "Bank"),
        *((SECTORS == "Bank").to_dict(), (SECTORS == "Bank").to_xarray()),
    ],
    ids=lambda assets: type(assets).__name__,
)
def test_every_way_to_pick_assets(market, right, assets, tmp_path):
    assert pj.solve(market, 0.4, constraints=capped(assets)).gamma == pytest.approx(right)
    prices = pd.read_csv(FILES / "prices4.csv")
    assert sorted(pj.load(FILES / "prices4.csv", columns=assets).names) == ["BBB", "DDD"]
    assert pj.Market.from_prices(prices, exclude=assets).names == ["AAA", "CCC"]


@pytest.mark.slow
def test_core_takes_masks_traced_or_not(market, right, x64):
    def solve(rules):
        return pj.core.solve(market.mean, market.cov, 0.4, constraints=rules).gamma

    for mask in (MASK, np.array(MASK), jax.numpy.array(MASK)):
        assert solve(capped(mask)) == pytest.approx(right)
    assert jax.jit(lambda mask: solve(capped(mask)))(np.array(MASK)) == pytest.approx(right)
    by_sector = pj.Constraints(sectors=["a", "b", "c", "b"], max_sector={"b": 0.2})
    assert solve(by_sector) == pytest.approx(right)
    with pytest.raises(pj.InputError, match="no names"):
        solve(capped(SECTORS == "Bank"))


@pytest.mark.parametrize(
    ("assets", "said"),
    [
        (MASK[:3], "3 entries for 4"),
        ([0, 1, 0, 1], "astype"),
        ((SECTORS == "Bank").drop("CCC"), "no entry for 'CCC'"),
        ([True, None, False, True], "neither True nor False for 'BBB'"),
        ([1.5], "lacks"),
    ],
)
def test_an_unclear_choice_is_refused(market, assets, said):
    with pytest.raises(pj.InputError, match=said):
        pj.solve(market, 0.4, constraints=capped(assets))


def test_numbers_that_are_names_too(port0, right):
    market = pj.Market(port0.mean, port0.cov, ["1", "2", "3", "4"])
    for assets in ([2, 4], ["2", "4"], [market.names[i] for i in (1, 3)]):
        assert pj.solve(market, 0.4, constraints=capped(assets)).gamma == pytest.approx(right)
    for call in (
        lambda keys: pj.solve(market, 0.4, constraints=capped(keys)),
        lambda keys: pj.solve(market, 0.4, constraints=pj.Constraints(max_share=keys)),
        lambda keys: pj.solve(market, 0.4, max_weight=keys),
        lambda keys: pj.plan(market, 0.4, holdings=keys),
        lambda keys: pj.solve(market, 0.4).orders(100, keys),
    ):
        with pytest.raises(pj.InputError, match="0, which can only be a position, beside 1, 2"):
            call({0: 0.5, 1: 0.5, 2: 0.5})
    with pytest.warns(pj.DataWarning, match="1, 2 was taken as a name"):
        pj.solve(market, 0.4, constraints=capped([1, 2]))
    with pytest.raises(pj.InputError, match="'asset1' twice"):
        pj.solve(port0, 0.4, max_weight={0: 0.5, "asset1": 0.1})


def test_sectors(market):
    groups = {i: (assets, 0.1, 0.4) for i, assets in enumerate(([0], [1, 3], [2]))}
    best = clarabel_ruled(market, factor_of(market.cov), 0.45, groups=groups)[0]
    for sectors in (SECTORS, SECTORS.to_dict(), SECTORS.to_frame(), list(SECTORS[NAMES])):
        rules = pj.Constraints(sectors=sectors, max_sector=0.4, min_sector=0.1)
        assert pj.solve(market, 0.45, constraints=rules).gamma == pytest.approx(best)


@pytest.mark.parametrize(
    ("rules", "said"),
    [
        ({"sectors": SECTORS}, "needs max_sector"),
        ({"max_sector": 0.3}, "needs max_sector"),
        ({"groups": SECTORS.to_dict()}, "sectors="),
        ({"sectors": SECTORS.drop("AAA"), "max_sector": 0.5}, "no entry for 'AAA'"),
        ({"sectors": SECTORS.replace("Tech", None), "max_sector": 0.5}, "no sector for 'AAA'"),
        ({"sectors": SECTORS.replace("Tech", "bank"), "max_sector": 0.5}, "Spell them the same"),
        ({"sectors": SECTORS, "max_sector": {"Banks": 0.5}}, "'Banks', which is not a sector"),
        ({"sectors": SECTORS, "min_sector": {"Oil": 0.1}}, "satisfy the sector 'Oil'"),
        ({"sectors": SECTORS, "max_sector": 0.3}, "sector 'Tech' and the sector 'Bank' and"),
    ],
)
def test_sectors_that_would_bound_less_than_was_meant(market, rules, said):
    with pytest.raises(pj.InputError, match=said):
        pj.solve(market, 0.4, constraints=pj.Constraints(**rules))


@pytest.fixture
def typed(tmp_path):
    def save(text):
        (path := tmp_path / "typed.csv").write_text(text, "utf-8")
        return path

    return save


@pytest.mark.parametrize(
    "text",
    [
        (FILES / "groups_max_first.csv").read_text(),
        "Upper limit,Lower limit,Members,Theme\n0.2,,AAA BBB,Tech\n",
        'Limits for 2024\n\nGroup,Stocks,Cap (%),Notes\nTech,"AAA, BBB",20,by the board\n',
        "Branche;Titel;Höchstanteil;Mindestanteil\nTech;AAA BBB;0,2;\n",
        "Ticker,Asset class,MaxWeight\nAAA,Tech,20%\nBBB,Tech,\n",
        "group,assets,current,max,min\nTech,AAA;BBB,0.1,0.2,\n",
    ],
)
def test_groups_go_by_their_titles(typed, text):
    assert read_groups(typed(text), NAMES) == {"Tech": (["AAA", "BBB"], None, 0.2)}


def test_a_row_for_each_asset_may_cover_more_than_the_market():
    found = read_groups(FILES / "groups_ticker_first.csv", NAMES[:3])
    assert found == {"Tech": (["AAA", "BBB"], None, 0.6), "Food": (["CCC"], None, 0.6)}


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("Sector,Tickers,Bound 1,Bound 2\nTech,AAA BBB,20%,\n", "whether 'Bound 1' is the minimum"),
        ("Sector,Tickers,Weight\nTech,AAA BBB,20%\n", "whether 'Weight'"),
        ("a,b,c,d\nTech,AAA BBB,20%,\n", "whether 'c'"),
        ("Sector,Tickers,Max,Target\nTech,AAA BBB,20%,10%\n", "whether 'Target'"),
        ("Sector,Tickers,Max %\nTech,AAA BBB,0.5\n", "with its sign"),
        ("Sector,Tickers,Max\nTech,AAA,0.5\n,BBB,\n", "Row 3 has no group"),
        ("Sector,Tickers,Max\nTech,AAA,0.5\nTECH,BBB,0.5\n", "Spell them the same"),
        ((FILES / "sector_map.csv").read_text(), "--sectors"),
    ],
)
def test_where_titles_do_not_say_it_asks(typed, text, said):
    with pytest.raises(pj.InputError, match=said):
        read_groups(typed(text), NAMES)


@pytest.mark.parametrize(
    "text",
    [
        "sector,ticker\nOil,AAA PR\nTech,AAA\nTech,BBB\n",
        "ZZZ,Oil\nAAA,Tech\nBBB,Tech\n",
        "Symbol,Security,GICS Sub-Industry,GICS Sector,Market Cap\nAAA,A,Chips,Tech,9\n"
        "BBB,B,Apps,Tech,8\n",
        "sector,members\nTech,AAA BBB ZZZ\nOil,YYY\n",
    ],
)
def test_maps_of_sectors(typed, text):
    found = read_sectors(typed(text), NAMES[:2])
    assert (found["AAA"], found["BBB"]) == ("Tech", "Tech")


def test_the_command_takes_a_map_in_a_workbook(tmp_path, market, right):
    market.save(tmp_path / "m.json")
    SECTORS.rename_axis("Ticker").rename("Sector").to_excel(tmp_path / "map.xlsx")
    line = f"solve {tmp_path}/m.json --alpha 0.4 --sectors {tmp_path}/map.xlsx -o {tmp_path}/o.csv"
    assert main([*line.split(), "--max-sector", "90%,Bank=20%"]) == 0
    assert pd.read_csv(tmp_path / "o.csv")["gamma"][0] == pytest.approx(right)
