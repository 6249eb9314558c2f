"""Dates as people write them. One spelling must fit the whole column."""

import re
import unicodedata
from collections.abc import Callable

import numpy as np
import pandas as pd

from popl_jax._util import InputError

from .number_parsing import TEXT

TITLE = re.compile(
    r"(?:(?:trade|trading|as of|observation|price)[ _]?)?"
    r"(?:dates?|date ?time|time|timestamp|datum|fecha|data|day|week|month|quarter|year|period"
    r"|jahr|monat|woche|日付|日期)(?:\W.*)?",
    re.IGNORECASE,
)

# The openings of month names in English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTHS = (
    "jan|ene|gen", "feb|fev", "mar|maer|mrz|mrt", "apr|avr|abr", "may|mai|mag|mei", "jun|juin|giu",
    "jul|juil|lug", "aug|aou|ago", "sep|set", "oct|okt|ott|out", "nov", "dec|dez|dic",
)  # fmt: skip
_MONTH = "(?:" + "|".join(_MONTHS) + r")[a-z]*\.?"
_TIME = (
    r"(?:[t ,]+(?P<time>\d{1,2}:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[ap]m)?)"
    r" ?(?P<zone>z|utc|gmt|[-+]\d\d:?\d\d)?)?"
)
_CUT = r"(?:[-/.] ?| )"
_GAP = r"[-/., ]*"
_YEAR = r"(?P<y>\d{4}|\d\d)"
_ORDINAL = r"(?:st|nd|rd|th|er)?"
_CENTURY = r"(?P<y>(?:1[89]|20|21)\d\d)"
_DAY_FIRST = rf"(?P<d>\d\d?){_CUT}(?P<m>\d\d?){_CUT}{_YEAR}\.?"
_MONTH_FIRST = rf"(?P<m>\d\d?){_CUT}(?P<d>\d\d?){_CUT}{_YEAR}"
_SHORT_YEAR_FIRST = rf"(?P<y>\d\d){_CUT}(?P<m>\d\d){_CUT}(?P<d>\d\d)"
_CLEAR = (
    rf"(?P<y>\d{{4}}){_CUT}(?P<m>\d\d?){_CUT}(?P<d>\d\d?)\.?",
    rf"{_CENTURY}(?P<m>0[1-9]|1[012])(?P<d>[0-3]\d)",
    rf"{_CENTURY}(?:[-/]|m)(?P<m>\d\d?)",
    rf"(?P<m>\d\d?)[-/]{_CENTURY}",
    rf"(?P<d>\d\d?){_ORDINAL}{_GAP}(?P<m>{_MONTH}){_GAP}{_YEAR}",
    rf"(?P<m>{_MONTH}){_GAP}(?P<d>\d\d?){_ORDINAL}[-/., ]+{_YEAR}",
    rf"(?P<y>\d{{4}}){_GAP}(?P<m>{_MONTH})(?:{_GAP}(?P<d>\d\d?))?",
    rf"(?P<m>{_MONTH}){_GAP}{_YEAR}",
    rf"{_CENTURY}[- ]?q(?P<q>[1-4])",
    rf"q(?P<q>[1-4])[- ]?{_CENTURY}",
)
# Prices can look like these too, so they count only in a column known to hold dates.
_BARE = (rf"{_CENTURY}\.?(?P<m>0[1-9]|1[012])", _CENTURY)
_ANY = re.compile(re.sub(r"\?P<\w+>", "?:", "(?:" + "|".join((*_CLEAR, _DAY_FIRST)) + ")" + _TIME))
_ISO = r"(?:1[89]|2[01])[0-9]{2}-[0-9]{2}-[0-9]{2}"  # which needs no taking apart
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_EXCEL_DAYS = (10_000, 80_000)  # 1927 to 2119
UNIX_SECONDS = (1e8, 5e9)


def _plain(text: str) -> str:
    """A date without weekday, accents or East Asian unit signs."""
    if not text.strip("0123456789-./:"):
        return text.rstrip("-")
    text = re.sub(r"[年月년월] ?", "-", text.lower()).replace("日", "").replace("일", "")
    if not text.isascii():
        text = "".join(
            c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c)
        )
    return _WEEKDAY.sub("", text).replace(" de ", " ").rstrip("-")


def looks_like_date(text: str) -> bool:
    return len(text) < 50 and _ANY.fullmatch(_plain(text)) is not None


def _month_number(text: str) -> int:
    if text.isdigit():
        return int(text)
    return next(i for i, openings in enumerate(_MONTHS, 1) if re.match(openings, text))


def _read(texts: pd.Series, pattern: str) -> pd.Series:
    """The dates under one spelling, NaT where it does not fit."""
    if pattern == _CLEAR[0] and texts.astype(TEXT).str.fullmatch(_ISO).all():
        return pd.to_datetime(texts, format="%Y-%m-%d", errors="coerce").astype("datetime64[us]")
    parts = texts.str.extract(f"^{pattern}{_TIME}$").dropna(subset="y")
    if parts.empty:
        return pd.Series(pd.NaT, texts.index, "datetime64[us]")
    year = parts["y"].astype(int)
    year += (year < 100) * np.where(year < 69, 2000, 1900)  # the POSIX rule
    month = parts["m"].map(_month_number) if "m" in parts else 1
    if "q" in parts:
        month = 3 * parts["q"].astype(int) - 2
    day = parts["d"].fillna("1").astype(int) if "d" in parts else 1
    dates = pd.to_datetime(
        pd.DataFrame({"year": year, "month": month, "day": day}), errors="coerce"
    )
    if parts["time"].notna().any():
        clock = "2000-01-01 " + parts["time"].fillna("0:00")
        # Daily data keep their own calendar day; intraday data need the zone to fall in order.
        if dates.duplicated().any():
            clock += " " + parts["zone"].fillna("z").str.upper()
        times = pd.to_datetime(clock, format="mixed", errors="coerce", utc=True)
        dates += times - pd.Timestamp("2000-01-01", tz="UTC")
    return dates.astype("datetime64[us]").reindex(texts.index)


def counted(texts: pd.Series) -> pd.Index | None:
    """Excel's day numbers, Unix time, or plain period numbers."""
    counts = pd.to_numeric(texts, errors="coerce")
    if not np.isfinite(counts.to_numpy(float)).all():
        return None
    if counts.between(*_EXCEL_DAYS).all():
        return pd.DatetimeIndex(pd.to_datetime(counts, unit="D", origin="1899-12-30"))
    for unit, size in (("s", 1), ("ms", 1e3), ("us", 1e6), ("ns", 1e9)):
        if counts.between(*(size * end for end in UNIX_SECONDS)).all():
            return pd.DatetimeIndex(pd.to_datetime(counts, unit=unit))
    return pd.Index(counts) if (counts % 1 == 0).all() else None


def _unevenness(dates: pd.Series) -> tuple[float, float]:
    gaps = np.diff(np.sort(dates.to_numpy())).astype(float)
    if not gaps.size or not gaps.any():
        return 0.0, 0.0
    # Between two even readings, 1 Jan, 1 Feb, 1 Mar are likelier than 1, 2, 3 Jan.
    return round(float(np.log(gaps.max() / gaps[gaps > 0].min()))), -float(gaps.mean())


def _in_order(dates: pd.Series) -> bool:
    return dates.is_monotonic_increasing or dates.is_monotonic_decreasing


def _day_or_month_first(
    texts: pd.Series, dayfirst: bool | None, locate: Callable[[int], str]
) -> pd.Series:
    """Dates such as 03/04/2020, in the reading that their order supports."""
    by_day, by_month = _read(texts, _DAY_FIRST), _read(texts, _MONTH_FIRST)
    if dayfirst is not None:
        return by_day if dayfirst else by_month
    chosen = max(by_day, by_month, key=lambda dates: dates.count())
    if by_day.notna().all() and by_month.notna().all():
        moved = by_day.rank().to_numpy() != by_month.rank().to_numpy()
        if moved.any():
            first = int(np.argmax(moved & (by_day != by_month).to_numpy()))
            raise InputError(
                f"{locate(first)}: {texts.iloc[first]!r} can be read day first or month first, and "
                "the order of the rows depends on it. Pass dayfirst=True or dayfirst=False "
                "(--dayfirst, --monthfirst)."
            )
        chosen = min(by_day, by_month, key=_unevenness)
    by_year = _read(texts, _SHORT_YEAR_FIRST)
    if by_year.notna().all() and _in_order(by_year) and not _in_order(chosen):
        return by_year
    return chosen


def parse(cells: pd.Series, dayfirst: bool | None, locate: Callable[[int], str]) -> pd.Index:
    """Trimmed text to dates, or to period numbers if that is what they are."""
    codes, distinct = pd.factorize(cells)  # a long layout repeats each date for every asset
    texts = pd.Series([_plain(text) for text in distinct], dtype=object)

    def locate_distinct(index: int) -> str:
        return locate(int(np.argmax(codes == index)))

    dates = _read(texts, _CLEAR[0])
    if dates.isna().any():
        open_ = dates.isna().to_numpy().nonzero()[0]
        dates = dates.fillna(
            _day_or_month_first(texts.iloc[open_], dayfirst, lambda i: locate_distinct(open_[i]))
        )
    for pattern in _CLEAR[1:]:
        if dates.isna().any():
            dates = dates.fillna(_read(texts[dates.isna()], pattern))
    if dates.isna().all():
        for pattern in _BARE:
            if (bare := _read(texts, pattern)).notna().all():
                return pd.DatetimeIndex(bare)[codes]
        if (counts := counted(texts)) is not None:
            return counts[codes]
    if dates.isna().any():
        first = int(np.argmax(dates.isna()))
        raise InputError(
            f"{locate_distinct(first)}: {distinct[first][:40]!r} is not a date in the same format "
            "as the others. Correct it; 2024-01-31 is always understood."
        )
    return pd.DatetimeIndex(dates)[codes]
