"""What column titles say: which columns are assets, and which are fields of one asset."""

import re
import unicodedata
from collections.abc import Sequence

from popl_jax._util import DataWarning, InputError, listed, warn

# Words that change no field's meaning, as in Close_price, total_volume or price_usd.
_PADDING = "(?:prices?|px|share|stock|daily|total|traded?|trading|usdt?|eur|gbp)*"
_ADJ = "(?:split|div(?:idend)?|and)*adj(?:usted)?"


def _field(core: str) -> re.Pattern[str]:
    return re.compile(f"{_PADDING}(?:{core}){_PADDING}")


# In order of preference: an adjusted close includes dividends and splits.
_VALUE_FIELDS = (
    _field(
        f"{_ADJ}(?:close|closing|nav|last)?|(?:close|closing|nav)(?:price)?{_ADJ}"
        "|totreturnindex(?:gross|net)dvds"
    ),
    _field("(?:un(?:adj|adjusted))?(?:close|closing)(?:last)?|pxlast|schluss(?:kurs)?"),
    _field("last|prices?|(?:dly|mth)?prc|nav|kurs"),
    re.compile("returns?|(?:dly|mth)?ret|totalreturn"),
)
_RETURNS = len(_VALUE_FIELDS) - 1
_OTHER_FIELDS = _field(
    f"(?:{_ADJ})?(?:open|opening|high|low|volumes?|vol)h?|change|dividends|stocksplits|capitalgains"
    "|openint|vwap|turnover|prevclose|eröffnung|erster|hoch|tief|volumen|curmktcap|marketcaps?"
    "|shrout|retx"
)
_ASSET_TITLES = frozenset(
    {"ticker", "symbol", "asset", "name", "stock", "security", "instrument", "isin", "permno"}
    | {"code", "id", "variable", "fund"}
)
_COUNTERS = frozenset({"", "unnamed", "index", "row", "obs"})
_FIELD = r"(adj[ ._]?close|adjusted|close|open|high|low|volume)"
_JOINED = (re.compile(rf"(.+?)[ ._]{_FIELD}", re.I), re.compile(rf"{_FIELD}[ ._](.+)", re.I))

# These only choose among columns that the numbers have shown to be one asset's.
_CLOSE = re.compile(
    "clos|last|schlu|letzt|cierre|ultim|clotur|dernier|chiusur|fecha?m|fecho|slot|slut|stangn|lukk"
    "|paatos|zamkn|ostatn|zaver|zaro|inchid|kapan|tutup|ongcua|закр|послед|κλεισ|اغلاق|إغلاق|סגירה"
    "|收盘|收盤|收市|終値|종가|ปด"
)
_EARLIER = re.compile("prev|prior|vort|anterior|veille|preced|poprz|пред|前[日收]|昨|전일")
_ADJUSTED = re.compile("(?<!un)adj|ajust|(?<!un)bereinigt|rettific|skoryg|скорр|調整|复权|수정")
_RATE = re.compile(
    r"\b(rates?|yields?|zins\w*|taux|tasa|rente|libor|euribor|sofr|sonia|estr|fed ?funds|dff|effr"
    r"|dgs|dtb|tb ms|tnx|irx|tyx)\b"
)
_TENOR = re.compile(  # 3 Mo, 10-year Bund, US10Y
    r"\b\d{1,2}[ -]?(mo|month|yr|year|wk|week)s?\b|^([a-z]{2,4}[ _-]?)?\d{1,2}[my]$|^gs\d{1,2}$"
)
_PRICED = re.compile(r"\b(exchange|fx|floating|high|dividend|fund|etf|index|nav|price)\b")


def _word(title: str) -> str:
    return re.sub(r"\(.*\)|[\W\d_]", "", title.lower())


def _rank(title: str) -> int | None:
    word = _word(title)
    return next((i for i, field in enumerate(_VALUE_FIELDS) if field.fullmatch(word)), None)


def is_field(title: str) -> bool:
    return _rank(title) is not None or _OTHER_FIELDS.fullmatch(_word(title)) is not None


def without_accents(title: str) -> str:
    letters = unicodedata.normalize("NFD", title)
    return unicodedata.normalize("NFC", "".join(c for c in letters if not unicodedata.combining(c)))


def _unaccented(title: str) -> str:
    return _word(without_accents(title))


def says_close(title: str) -> bool:
    return bool(_CLOSE.search(word := _unaccented(title)) and not _EARLIER.search(word))


def says_adjusted_close(title: str) -> bool:
    return says_close(title) and bool(_ADJUSTED.search(_unaccented(title)))


def unadjusted_with_returns(fields: Sequence[str], price: int) -> int | None:
    """The column of returns that stands beside this price, unless the price is adjusted."""
    returns = (i for i, title in enumerate(fields) if _rank(title) == _RETURNS)
    return next(returns, None) if _rank(fields[price]) in (1, 2) else None


def says_rate(title: str) -> bool:
    """An interest rate; not an exchange rate, nor a fund that is named for its yield."""
    words = re.sub(r"[\W\d_]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", title).lower())
    return bool((_RATE.search(words) or _TENOR.search(title.lower())) and not _PRICED.search(words))


def is_crsp_price(title: str) -> bool:
    return _word(title).endswith("prc")


def names_assets(title: str) -> bool:
    return _word(title) in _ASSET_TITLES and not re.fullmatch(r"asset\d+", title)


def says_total(label: str) -> bool:
    return re.fullmatch(r"(grand )?totals?:?|sum(me)?:?", label, re.IGNORECASE) is not None


def may_count_rows(title: str) -> bool:
    return (_word(title) in _COUNTERS and not title.isdigit()) or title in ("t", "n", "No", "No.")


def value_columns(fields: Sequence[str]) -> tuple[list[int], str] | None:
    """The columns of the best field on offer, and the kind of value that it holds."""
    ranks = [_rank(field) for field in fields]
    best = min((rank for rank in ranks if rank is not None), default=None)
    if best is None:
        return None
    chosen = [i for i, rank in enumerate(ranks) if rank == best]
    return chosen, "returns" if best == _RETURNS else "prices"


def _split(titles: Sequence[str]) -> tuple[list[str], list[str]] | None:
    """Fields and tickers of titles like `AAPL.Close` or `Close_AAPL`."""
    for field_group, pattern in zip((2, 1), _JOINED, strict=True):
        found = [match for title in titles if (match := pattern.fullmatch(title))]
        if len(found) == len(titles):
            return [m[field_group] for m in found], [m[3 - field_group] for m in found]
    return None


def _of_one_asset(titles: Sequence[str]) -> bool:
    """LOW, OPEN and NAV are tickers too, so a few such words are not enough."""
    fields = [title for title in titles if is_field(title)]
    if 2 * len(fields) <= len(titles) or not value_columns(fields):
        return False
    has_close = any(_rank(title) in (0, 1) for title in fields)
    has_range = {"open", "high", "low"} <= set(map(_word, fields))
    return has_close or has_range or (len(fields) == len(titles) and not fields[0].isupper())


def assets(levels: list[list[str]], lone_name: str) -> tuple[list[int], list[str], str | None]:
    """The columns to keep, their names and any stated kind, from one or two rows of titles."""
    titles = levels[-1]
    fields, names = titles, titles
    if len(levels) == 2:
        fields, names = sorted(levels, key=lambda level: -sum(map(is_field, level)))
    elif _of_one_asset(titles):
        if strangers := [t for t in titles if t and not (is_field(t) or names_assets(t))]:
            warn(f"Read as the fields of one asset; {listed(strangers)} was skipped.", DataWarning)
        several = len({_word(title) for title in titles}) == 1 and len(titles) > 1
        names = titles if several else [lone_name] * len(titles)
    elif (joined := _split(titles)) and value_columns(joined[0]):
        fields, names = joined
    else:
        return list(range(len(titles))), titles, None
    if (found := value_columns(fields)) is None:
        raise InputError(
            f"The header offers {listed(dict.fromkeys(fields))}, but no close or adjusted close. "
            "Keep one column for each asset."
        )
    # yfinance can give an adjusted close for some tickers only; the others keep their close.
    own: dict[str, list[int]] = {}
    for i, name in enumerate(names):
        own.setdefault(name, []).append(i)
    keep = []
    for columns in own.values():
        if best := value_columns([fields[i] for i in columns]):
            keep += [columns[i] for i in best[0]]
    return keep, [names[i] for i in keep], found[1]
