"""The saved-market format."""

import json
from typing import Any

from popl_jax._io.table import Stated
from popl_jax._market.data import MarketData
from popl_jax._market.factors import Factors, whole
from popl_jax._util import (
    MAX_ASSETS,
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

_FORMAT = "popl-market"
_DENSE, _FACTORED, _LISTED = 1, 2, 3  # a file has the lowest version that can hold it
_RISK = {
    _DENSE: ("cov",),
    _FACTORED: ("loadings", "specific_variance"),
    _LISTED: ("cov", "scenarios", "probabilities"),
}
_PERIOD = ("horizon", "observations", "periods_per_year")


def write_market(market: MarketData, path: PathLike) -> None:
    """Write the market as JSON, in the lowest format version that can hold it."""
    factors = market.risk if isinstance(market.risk, Factors) else None
    if factors is not None and factors.returns is not None and len(market.names) <= MAX_ASSETS:
        factors = None  # a small estimate is saved whole, as it was before it had factors
    if ending(path) in (*TABLE_ENDINGS, *PICTURE_ENDINGS, "xls", "xlsm", "ods", "zip", "gz"):
        warn(f"{path} will hold JSON, whatever its name says. End the name in .json.", DataWarning)
    head: dict[str, Any] = {
        "format": _FORMAT,
        "format_version": _DENSE if factors is None else _FACTORED,
    }
    period = market.period.horizon, market.observations, market.period.per_year
    head |= dict(zip(_PERIOD, period, strict=True))
    head |= {"names": market.names, "mean": market.mean.tolist()}
    if implausible := {x: market.implausible[x] for x in market.names if x in market.implausible}:
        head["doubts"] = implausible
    title, matrix = (
        ("cov", whole(market.risk)) if factors is None else ("loadings", factors.loadings)
    )
    if factors is not None:
        head["specific_variance"] = factors.specific.tolist()
    matrices = {title: matrix}
    if market.scenarios is not None:
        head |= {"format_version": _LISTED, "probabilities": market.scenarios.chances.tolist()}
        matrices["scenarios"] = market.scenarios.by_asset.T
    with replacing(path) as draft, draft.open("w", encoding="utf-8") as file:
        file.write(json.dumps(head)[:-1])
        for title, matrix in matrices.items():
            file.write(f', "{title}": [')
            for i, row in enumerate(matrix):  # row by row: a large matrix is never held as text
                file.write(("," if i else "") + "\n" + json.dumps(row.tolist()))
            file.write("\n]")
        file.write("}\n")


def read_market(text: str) -> Stated:
    """A saved market of any format version."""
    try:
        saved = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"Not valid JSON ({error}). Save the market again.") from None
    if not isinstance(saved, dict) or saved.get("format") != _FORMAT:
        raise InputError(
            f'This JSON is not a saved market: it lacks "format": "{_FORMAT}". '
            "Write one with Market(mean, cov).save(path)."
        )
    if (version := saved.get("format_version")) not in (*_RISK,):
        raise InputError(
            f"The market has format_version {version!r}, and this release reads "
            f"the numbers {_DENSE} to {_LISTED}. Correct it, or upgrade popl-jax."
        )
    risk = _RISK[version]  # type: ignore[index]
    if missing := [key for key in ("mean", *risk) if key not in saved]:
        raise InputError(f"The saved market lacks {listed(missing)}. Save it again.")
    period = {key: saved[key] for key in _PERIOD if saved.get(key) is not None}
    factors = (saved["loadings"], saved["specific_variance"]) if version == _FACTORED else None
    scenarios = (saved["scenarios"], saved["probabilities"]) if version == _LISTED else None
    implausible = saved.get("doubts", {})
    if not isinstance(implausible, dict) or not all(
        isinstance(x, str) for x in implausible.values()
    ):
        raise InputError('The saved market\'s "doubts" must map names to text. Save it again.')
    moments = saved["mean"], saved.get("cov"), saved.get("names")
    return Stated(*moments, period, factors, scenarios, implausible)
