"""Groups with their bounds, and maps from assets to sectors."""

import re
from typing import Any

import numpy as np

from popl_jax._io.history import number_parsing
from popl_jax._io.source import about
from popl_jax._market.constraints.constraints import check_count, refuse_misspelt
from popl_jax._util import DataWarning, Floats, InputError, PathLike, listed, warn

from .cells import Cells, read_cells, words

_BOUNDS = {
    "min": r"\b(min(im\w+)?|mindest\w*|least|lower|floor|lb|von|unter\w*|plancher)\b"
    r"|^(lo|low|from)$|[>≥]|下限|最[低小]",
    "max": r"\b(max(im\w+)?|hochst\w*|most|upper|ceiling|ub|bis|ober\w*|plafond)\b"
    r"|^(hi|high|to)$|[<≤]|上限|最[高大]",
}
_CAP = re.compile(r"^(?!.*(market|mkt)).*\b(cap|limit)s?\b")
_IN_PERCENT = re.compile(r"%|\b(pct|percent\w*|prozent)\b")
# The best title first: a list of stocks may have a sector, an industry and a country.
_GROUPS = (
    r"^(group|sector)s?$",
    r"\b(group|gruppe|groupe|grupo|gruppo|groep)s?\b(?<!industry group)",
    r"\b(sector|sektor|secteur|settore|setor|branche)s?\b|行业|業種",
    r"\b(industry|class|category|bucket|theme|country|region)\b",
)
_ASSETS = re.compile(r"\b(asset|ticker|symbol|member|constituent|stock|holding|isin|code)s?\b")
_AS_A_MAP = (
    "if it is a map of sectors, pass it as --sectors, with a bound such as --max-sector 30%."
)


def _role(title: str) -> str | None:
    said = words(title)
    bounds = [bound for bound, pattern in _BOUNDS.items() if re.search(pattern, said)]
    if bounds or _CAP.search(said):
        return None if bounds[1:] else (*bounds, "max")[0]
    if any(re.search(pattern, said) for pattern in _GROUPS):
        return "group"
    return "assets" if _ASSETS.search(said) else None


def _members(cell: str, names: set[str]) -> list[str]:
    parts = map(str.strip, [cell] if cell in names else re.split("[;,|]", cell))
    return [name for part in parts for name in ([part] if part in names else part.split())]


def _asset_column(cells: Cells, roles: list[Any], names: set[str]) -> int:
    """The column that names the most assets of the market."""

    def named(column: int) -> tuple[int, bool]:
        found = {name for cell in set(cells.texts(column)) for name in _members(cell, names)}
        return len(found & names), roles[column] == "assets"

    columns = [i for i, role in enumerate(roles) if role in ("assets", None)]
    if not columns or not any(named(best := max(columns, key=named))):
        raise InputError(f"No column names the market's assets, which are {listed(sorted(names))}.")
    return best


def _group_column(cells: Cells, roles: list[Any], assets: int) -> int:
    filled = [i for i in range(len(roles)) if i != assets and (cells.texts(i) != "").any()]
    titled = [i for i in filled if roles[i] == "group"]
    best = ([i for i in titled if re.search(x, words(cells.title(i)))] for x in _GROUPS)
    untitled = [i for i in filled if roles[i] is None and not cells.has_numbers(i)]
    if len(found := next(filter(None, best), untitled)) != 1:
        among = f"It could be {listed(map(cells.title, found))}. " if found else ""
        raise InputError(f"No title says which column has the groups. {among}Title it 'group'.")
    return found[0]


def _columns(cells: Cells, names: set[str]) -> tuple[int, int, list[Any]]:
    """The column of the groups, the column of the assets, and the role of every column."""
    roles = [_role(title) for title in cells.titles or [""] * cells.body.shape[1]]
    assets = _asset_column(cells, roles, names)
    return _group_column(cells, roles, assets), assets, roles


def _shares(cells: Cells, column: int) -> Floats:
    shares, signed = cells.numbers(column)
    bare = ~signed & (shares > 0)
    if not (bare.any() and _IN_PERCENT.search(words(cells.title(column)))):
        return shares
    if shares[bare].max() <= 1:
        raise InputError(
            f"Under {cells.title(column)!r}, {shares[bare].max():g} may be a fraction or in "
            "percent. Write each bound with its sign, as in 20%."
        )
    return np.where(bare, shares / 100, shares)


def _bounds(cells: Cells, roles: list[Any], taken: tuple[int, int]) -> list[Floats]:
    """The least and the most in each row."""
    found = [[i for i, role in enumerate(roles) if role == bound] for bound in _BOUNDS]
    others = [i for i, role in enumerate(roles) if i not in taken and role not in _BOUNDS]
    unclear = [i for i in others if cells.has_numbers(i)] * (not all(found))
    if unclear := unclear or [i for columns in found if columns[1:] for i in columns]:
        raise InputError(
            f"The titles do not say whether {listed(map(cells.title, unclear))} is the minimum or "
            "the maximum share. Title those 'min' and 'max', and remove other columns of numbers."
        )
    if not any(found):
        raise InputError(f"It has no column 'min' or 'max'. Add one; or {_AS_A_MAP}")
    return [_shares(cells, x[0]) if x else np.full(len(cells.body), np.nan) for x in found]


def _rows(cells: Cells, names: set[str]) -> tuple[Any, Any, list[Floats]]:
    if cells.titles is not None or cells.body.shape[1] != 4:
        group, assets, roles = _columns(cells, names)
        return cells.texts(group), cells.texts(assets), _bounds(cells, roles, (group, assets))
    bounds = [_shares(cells, 2), _shares(cells, 3)]
    if np.isnan(bounds).any(axis=0).all():
        hint = "If that is wrong, add a row of titles."
        warn(f"With no titles, the groups were read as group,assets,min,max. {hint}", DataWarning)
    return cells.texts(0), cells.texts(1), bounds


def _within_market(members: dict[str, list[str]], names: set[str]) -> dict[str, list[str]]:
    """A file that puts each of the market's assets in one group may list others too."""
    inside = {group: [x for x in assets if x in names] for group, assets in members.items()}
    every = [name for assets in inside.values() for name in assets]
    return inside if len(every) == len(set(every)) == len(names) else members


def read_groups(path: PathLike, names: list[str]) -> dict[str, Any]:
    """Read a file of groups. A group may span several rows, with its bounds in any one of them."""
    members, bounds, known = dict[str, list[str]](), dict[str, list[Any]](), set(names)
    with about(path):
        groups, assets, shares = _rows(read_cells(path, _role, names), known)
        check_count(groups.nunique())
        refuse_misspelt("groups", groups.unique())
        if np.isnan(shares).all():
            raise InputError(f"It has no bound. Fill one in; or {_AS_A_MAP}")
        for (row, group), cell, *ends in zip(groups.items(), assets, *shares, strict=True):
            if not group:
                raise InputError(f"Row {row} has no group. Name it in every row.")
            members.setdefault(group, []).extend(_members(cell, known))
            so_far = bounds.setdefault(group, [None, None])
            for i in np.flatnonzero(~np.isnan(ends)):
                if so_far[i] not in (None, ends[i]):
                    raise InputError(f"Row {row}: the group {group!r} has two bounds. Keep one.")
                so_far[i] = float(ends[i])
        if empty := [group for group, listed_assets in members.items() if not listed_assets]:
            raise InputError(f"The group {empty[0]!r} has no assets. Name them, or remove it.")
    return {
        group: (inside, *bounds[group])
        for group, inside in _within_market(members, known).items()
        if inside or bounds[group][0]
    }


def read_sectors(path: PathLike, names: list[str]) -> dict[str, str]:
    """The sector of each asset in the file, which may have other assets and other columns."""
    sectors, known = dict[str, str](), set(names)
    with about(path):
        group, assets, roles = _columns(cells := read_cells(path, _role, names), known)
        if bounds := [
            i for i, role in enumerate(roles) if role in _BOUNDS and cells.has_numbers(i)
        ]:
            raise InputError(
                f"Column {listed(map(cells.title, bounds))} holds bounds. Pass the file as "
                "--groups, or remove that column."
            )
        labels = cells.texts(group).mask(number_parsing.is_missing(cells.texts(group)), "")
        row_each = labels.duplicated().any()  # else a row lists the assets of its sector
        for (row, sector), cell in zip(labels.items(), cells.texts(assets), strict=True):
            for asset in [cell] if row_each else _members(cell, known):
                if sectors.setdefault(asset, sector) != sector and asset in known:
                    raise InputError(f"Row {row}: {asset!r} has two sectors. Keep one.")
    return sectors
