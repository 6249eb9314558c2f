"""A typed market: means beside a covariance, or beside volatilities and correlations."""

import re
from dataclasses import replace
from itertools import compress

import numpy as np

from popl_jax._io.table import Hints, Stated
from popl_jax._util import DataWarning, Floats, InputError, listed, warn

from . import dates, number_parsing
from .columns import Columns, is_text

_MEAN = re.compile(r"mean|mu$|μ|return|expect|average|e\[|rendi|erwart|media|moyenne", re.I)
_RISK = re.compile(r"vol|sigma|σ|s\.?d\.?$|st\w*\W*dev|std|risk", re.I)
_ARITHMETIC, _COMPOUND = re.compile("arith", re.I), re.compile("compound|geom|cagr", re.I)
_MOST_EXTRAS = 8  # columns beside a matrix whose titles name its assets
_LAYOUT = "Put a column titled 'mean' beside it, and 'volatility' too if it holds correlations."
_ASYMMETRY = 1e-6  # of the largest entry


def _mirrored(square: Floats) -> Floats | None:
    """The whole matrix, if this is a symmetric matrix or one triangle of it; otherwise None."""
    whole, diagonal = np.where(np.isnan(square), square.T, square), np.diagonal(square)
    if np.isnan(whole).any() or (diagonal < 0).any() or not diagonal.any():
        return None
    bounded = np.abs(whole) <= 1.2 * np.sqrt(np.outer(diagonal, diagonal))
    symmetric = np.abs(whole - whole.T) <= _ASYMMETRY * diagonal.max()
    return whole if (bounded & symmetric).all() and np.ptp(whole) else None


def _cells(columns: Columns, first: int, hints: Hints) -> tuple[Floats, np.ndarray] | None:
    """The numbers, and which had a percent sign. Unlike in a history, only some columns may."""
    body = columns.body.iloc[:, first:]
    if all(dtype.kind in "fiu" for dtype in body.dtypes):
        return body.to_numpy(float, na_value=np.nan), np.zeros(body.shape, bool)
    try:
        flat = number_parsing.stacked(body.astype(number_parsing.TEXT).fillna(""))
        numbers = number_parsing.parse(
            flat, len(body), hints.decimal, columns.expected_decimal, str
        )
    except InputError:
        return None
    values = np.where(numbers.percent, numbers.values / 100, numbers.values)
    return values.reshape(-1, len(body)).T, numbers.percent.reshape(-1, len(body)).T


def _mean_titles(titles: list[str]) -> list[str]:
    """The model's mean is the arithmetic one, which a compound return is not."""
    if arithmetic := [title for title in titles if _ARITHMETIC.search(title)]:
        return arithmetic
    if len(titles) == 1 and _COMPOUND.search(titles[0]):
        warn(
            f"{listed(titles)} was taken as the mean, but a compound return is less than that by "
            "about half the variance. Give the arithmetic return.",
            DataWarning,
        )
    return titles


def _market(matrix: Floats, extras: dict[str, Floats], names: list[str], hints: Hints) -> Stated:
    """The market from a matrix of covariances or correlations, and the columns beside it."""
    of_means = [x for x in extras if any(p.search(x) for p in (_MEAN, _ARITHMETIC, _COMPOUND))]
    risks = [x for title, x in extras.items() if _RISK.search(title) and title not in of_means]
    if len(extras) == 1 and not risks:
        of_means = list(extras)
    is_correlation, unused = np.allclose(np.diagonal(matrix), 1), len(extras) - len(of_means)
    means = [extras[title] for title in _mean_titles(of_means)]
    if len(means) != 1 or len(risks) != unused or risks[1:] or (is_correlation and not risks):
        what = "correlation" if is_correlation else "covariance"
        raise InputError(f"This symmetric table is a {what} matrix, not a history. {_LAYOUT}")
    if is_correlation and not (risks[0] >= 0).all():
        raise InputError("A volatility is negative or missing. Correct it.")
    mean, cov = means[0], matrix * np.outer(risks[0], risks[0]) if is_correlation else matrix
    if hints.percent:
        mean, cov = mean / 100, cov / 100**2
    return Stated(mean, cov, names)


def _names_first(columns: Columns) -> Columns:
    """If a column repeats the titles, put it first, followed by only the columns of numbers."""
    body, titles = columns.body, columns.levels[-1]
    place = {title.casefold(): i for i, title in enumerate(titles) if title}
    opening = body.iloc[0].astype(str).str.casefold()
    for i in np.flatnonzero(opening.isin(place)):
        names = list(body.iloc[:, i].astype(str))
        folded = set(map(str.casefold, names))
        if is_text(body.iloc[:, i]) and len(folded) == len(names) and folded <= set(place):
            spelled = {place[name.casefold()]: name for name in names}
            beside = [j for j in range(len(titles)) if j not in spelled and j != i]
            texts = body.iloc[:, beside].astype(number_parsing.TEXT).fillna("")
            filled = compress(
                beside, (number_parsing.looks_numeric(x).any() for _, x in texts.items())
            )
            kept = [int(i), *filled, *spelled]
            level = ["asset", *(spelled.get(j, titles[j]) for j in kept[1:])]
            return replace(columns, body=body.iloc[:, kept], levels=[level])
    return columns


def stated_market(columns: Columns, hints: Hints) -> Stated | None:
    """The market, if the columns hold a symmetric matrix with a few rows or columns more."""
    (height, width), opening = columns.body.shape, columns.body.iloc[:, 0]
    if abs(height - width) > _MOST_EXTRAS or dates.looks_like_date(str(opening.iloc[0])):
        return None
    columns = _names_first(columns)
    width, opening = columns.body.shape[1], columns.body.iloc[:, 0]
    titled = columns.levels[-1][0].lower() in ("", "asset")
    labelled = int(is_text(opening) and (titled or not number_parsing.looks_numeric(opening).all()))
    if width == labelled or (found := _cells(columns, labelled, hints)) is None:
        return None
    cells, has_sign = found
    titles = [title.removeprefix("cov_") for title in columns.levels[-1][labelled:]]
    labels = list(opening) if labelled else [f"row {i}" for i in range(height)]
    if len(titles) < height:
        cells, has_sign, titles, labels = cells.T, has_sign.T, labels, titles
    n, spare = len(cells), cells.shape[1] - len(cells)
    named = labelled and set(labels) <= set(titles)
    if spare > (_MOST_EXTRAS if named else 2) or n < (1 if named and spare else 2 if named else 3):
        return None
    column_of = {title: i for i, title in enumerate(titles)}
    for start in range(spare, -1, -1):
        block = [column_of[x] for x in labels] if named else list(range(start, start + n))
        square = cells[:, block]
        if (matrix := square if named and spare else _mirrored(square)) is not None:
            extras = {titles[i]: cells[:, i] for i in sorted({*range(n + spare)} - {*block})}
            names = labels if labelled or len(titles) == height != n else [titles[i] for i in block]
            if hints.percent is None and np.allclose(np.diagonal(matrix), 1):
                for title in (x for x in extras if "%" in x):  # as in "Volatility (%)"
                    extras[title] = extras[title] / np.where(has_sign[:, column_of[title]], 1, 100)
            return _market(np.where(np.isnan(matrix), matrix.T, matrix), extras, names, hints)
    return None
