"""The saved-market format."""

import json
from typing import Any

from ..._base import (
    PICTURE_ENDINGS,
    TABLE_ENDINGS,
    DataWarning,
    InputError,
    PathLike,
    ending,
    listed,
    replacing,
    warn,
)
from .._table import Stated

_FORMAT, _DENSE, _FACTORED = "popl-market", 1, 2  # a file has the lowest version that can hold it
_PERIOD = ("horizon", "observations", "periods_per_year")


def write_market(market: Any, factors: Any, path: PathLike) -> None:
    if ending(path) in (*TABLE_ENDINGS, *PICTURE_ENDINGS, "xls", "xlsm", "ods", "zip", "gz"):
        warn(f"{path} will hold JSON, whatever its name says. End the name in .json.", DataWarning)
    head = {"format": _FORMAT, "format_version": _DENSE if factors is None else _FACTORED}
    head |= {key: getattr(market, key) for key in _PERIOD}
    head |= {"names": market.names, "mean": market.mean.tolist()}
    title, matrix = ("cov", market.cov) if factors is None else ("loadings", factors.loadings)
    if factors is not None:
        head["specific_variance"] = factors.specific.tolist()
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(json.dumps(head)[:-1] + f', "{title}": [')
        for i, row in enumerate(matrix):  # row by row: a large matrix is never held as text
            file.write(("," if i else "") + "\n" + json.dumps(row.tolist()))
        file.write("\n]}\n")


def read_market(text: str) -> Stated:
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"Not valid JSON ({error}). Save the market again.") from None
    if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
        raise InputError(
            f'This JSON is not a saved market: it lacks "format": "{_FORMAT}". '
            "Write one with Market(mean, cov).save(path)."
        )
    if (version := saved.get("format_version")) not in (_DENSE, _FACTORED):
        raise InputError(
            f"The market has format_version {version!r}, and this release reads "
            f"the numbers {_DENSE} and {_FACTORED}. Correct it, or upgrade popl-jax."
        )
    risk = ("cov",) if version == _DENSE else ("loadings", "specific_variance")
    if missing := [key for key in ("mean", *risk) if key not in saved]:
        raise InputError(f"The saved market lacks {listed(missing)}. Save it again.")
    period = {key: saved[key] for key in _PERIOD if saved.get(key) is not None}
    factors = None if version == _DENSE else (saved["loadings"], saved["specific_variance"])
    return Stated(saved["mean"], saved.get("cov"), saved.get("names"), period, factors)
