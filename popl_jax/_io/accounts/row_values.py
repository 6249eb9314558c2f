"""What each row is worth and in what currency, checked against shares × price."""

import re

import numpy as np
import pandas as pd

from popl_jax._util import Floats, listed

from . import currencies
from .columns import ROUNDING, agree
from .currencies import DOLLAR, MINOR_UNITS
from .table import PositionTable
from .vocabulary import BrokerLayout, says

_OPTION = re.compile(r"\d{6} ?[CP]\d|\d{2}[A-Z]{3}\d{2} [\d.]+ [CP]\b|\d+/\d+/\d+ [\d.]+ [CP]\b")
_COUPON = re.compile(r"\d ?%.*\d\d")  # a rate, and then a maturity


def _currency_of(table: PositionTable, of: str) -> tuple[np.ndarray, np.ndarray]:
    """The currency of each row's "value" or "price", and whether its cell or title states it."""
    codes = table.currency_column(of)
    if (column := getattr(table.columns, of)) is None:
        return codes, np.zeros(codes.size, bool)
    title = table.section.titles[column]
    own = currencies.currencies_in(table.section.column(column))
    own[own == ""] = "GBX" if says("pence", title) else currencies.currency_in(title)
    is_stated = (own != "") & (own != DOLLAR) & (own != "kr")
    codes = np.where(is_stated | (codes == ""), own, codes)
    return np.where(codes == DOLLAR, "USD", codes), is_stated


def _units(table: PositionTable) -> tuple[Floats, np.ndarray, np.ndarray]:
    """Each row's multiplier, and which rows look like options and which like bonds."""
    found, section = table.found, table.section
    classes = section.with_role("class")
    is_option, is_bond = table.rows_saying(classes, "option"), table.rows_saying(classes, "bond")
    places, names = pd.factorize(found.names)
    is_other = np.array([x not in table.wishes.prices for x in names], bool)[places]
    is_option |= np.array([bool(_OPTION.search(x)) for x in names], bool)[places]
    is_bond |= np.array([bool(_COUPON.search(x)) for x in names], bool)[places]
    for i in np.flatnonzero(
        is_other & ~agree(found.shares, table.price, found.values, (1,))
    ).tolist():
        if np.isfinite(table.price[i]) and re.search(r"\d", said := " ".join(table.words_in(i))):
            is_fund = says("security", said) or "fund" in said.lower()
            is_bond[i] |= bool(_COUPON.search(said)) or (says("bond", said) and not is_fund)
            is_option[i] |= says("option", said) and not is_fund
    multiplier = table.numbers_in(next(iter(section.with_role("multiplier")), None))
    is_option &= is_other & np.isnan(multiplier)
    return np.where(multiplier > 0, multiplier, 1), is_option, is_bond & is_other


def set_values(table: PositionTable, layout: BrokerLayout) -> None:
    """Give each position its value and its currency, and check it against shares × price."""
    found, is_held = table.found, table.of_kind("position")
    quoted, _ = _currency_of(table, "price")
    codes, is_stated = _currency_of(table, "value")
    multiplier, is_option, is_bond = _units(table)
    is_minor = np.asarray(pd.Series(quoted, dtype=object).isin(MINOR_UNITS))
    product = found.shares * table.price * multiplier * np.where(is_minor, 0.01, 1)
    usual = np.where(is_option, 100, np.where(is_bond, 0.01, 1))
    # A value in pence is one whose own cell says so, or that is the product in pence.
    in_minor = np.asarray(pd.Series(codes, dtype=object).isin(MINOR_UNITS))
    in_minor = in_minor & (is_stated | ~agree(1.0, product, found.values, (1,)))
    found.values[in_minor & (is_stated | ~np.isnan(product) | ~is_minor)] /= 100
    for minor, major in MINOR_UNITS.items():
        quoted[quoted == minor], codes[codes == minor] = major, major
    found.quoted_in[:] = np.where(quoted == "", codes, quoted)
    found.currencies[:] = codes

    found.is_estimated[:] = is_held & np.isnan(found.values) & np.isfinite(product)
    if table.columns.weight is None:
        estimated = found.is_estimated
        found.values[estimated] = (product * usual)[estimated]
        found.currencies[estimated] = found.quoted_in[estimated]
        for i in np.flatnonzero(estimated & (usual != 1)).tolist():
            how = "an option on 100 shares" if is_option[i] else "a bill or bond, priced per 100"
            found.cautions[i] = f"{found.names[i]!r} was valued as {how}. Check it."
    with np.errstate(all="ignore"):
        ratio = np.abs(found.values / product)
        ratio = np.where(
            np.abs(np.log(ratio / usual)) < np.abs(np.log(ratio)), ratio / usual, ratio
        )
    ratio[~is_held | found.is_estimated | ~np.isfinite(ratio) | (found.values == 0)] = np.nan
    _check_products(table, _without_exchange(table, ratio, is_stated, layout), product)


def _without_exchange(
    table: PositionTable, ratio: Floats, is_stated: np.ndarray, layout: BrokerLayout
) -> Floats:
    """Find the values that are converted already; and return `ratio` without those rates.

    `ratio` is each value over its shares × price. If it is steady for a currency, and not 1, it
    is that currency's exchange rate.
    """
    found, section, column = table.found, table.section, table.columns.value
    title = "" if column is None else section.titles[column]
    for rates in (x for x in section.with_role("exchange") if says("base", section.titles[x])):
        known = zip(found.quoted_in, section.numbers[:, rates], strict=True)
        found.rates |= {
            code: float(rate) for code, rate in dict(known).items() if code and rate > 0
        }
    present, shown = [x for x in pd.unique(found.quoted_in) if x], {}
    for code in present:
        if (own := ratio[(found.quoted_in == code) & ~np.isnan(ratio)]).size:
            middle = float(np.median(own))
            is_steady = np.ptp(own) <= 2 * ROUNDING * middle
            is_expected = abs(middle / found.rates.get(code, np.nan) - 1) <= ROUNDING
            has_support = len(present) > 1 or own.size > 1 or is_stated.any() or is_expected
            is_unit = min(abs(middle / unit - 1) for unit in (1, 0.01, 100)) <= ROUNDING
            is_near = abs(middle - 1) <= ROUNDING and (not is_expected or found.rates[code] == 1)
            if is_near or (is_steady and has_support and (is_expected or not is_unit)):
                shown[code] = 1.0 if is_near else middle
    own_currency = [code for code, rate in (shown | found.rates).items() if rate == 1]
    is_converted = any(rate != 1 for rate in shown.values())
    if is_converted or layout.values_are_converted or says("base", title):
        found.rates = shown | found.rates
        found.currencies[~is_stated & ~found.is_estimated] = ""
    if len(own_currency) == 1 and any(rate != 1 for rate in found.rates.values()):
        found.currency = own_currency[0]
    for base in (x for x in section.currency_columns if says("base", section.titles[x])):
        found.currency = currencies.currency_in(section.texts[0, base])
    found.currency = found.currency or layout.currency
    for code, rate in shown.items():
        ratio[found.quoted_in == code] /= rate
    return ratio


def _check_products(table: PositionTable, ratio: Floats, product: Floats) -> None:
    found, is_checked = table.found, ~np.isnan(ratio)
    slack = ROUNDING + 0.01 / np.maximum(np.abs(found.values), 0.01)
    is_off = is_checked & (np.abs(ratio - 1) > slack)
    # In London, prices in pence stand beside values in pounds with no word of it.
    in_pence = is_off & (np.abs(100 * ratio - 1) <= slack)
    if in_pence.sum() == is_checked.sum() or (found.quoted_in[in_pence] == "GBP").all():
        is_off &= ~in_pence
    for i in np.flatnonzero(is_off).tolist():
        found.cautions[i] = (
            f"shares × price is not the value, which was used: {product[i]:,.2f} against "
            f"{found.values[i]:,.2f}. Check it."
        )
    if is_off.any():
        rows = listed(table.section.body.index[is_off], str)
        found.agreement = f"shares × price differ from the value in row {rows}"
    elif is_checked.any():
        found.agreement = "shares × price agree with the values"


def apply_signs(table: PositionTable) -> None:
    """Make shorts and loans negative, however the file marks them."""
    found, section = table.found, table.section
    sides = [i for i, title in enumerate(section.titles) if says("side", title)]
    others = [i for i, title in enumerate(section.titles) if says("may_be_side", title)]
    is_short = table.rows_saying(sides, "short") | table.rows_saying(others, "plainly_short")
    if section.headings:
        headings = section.body.index.map(section.headings)
        is_short |= headings.isin([x for x in set(headings) if says("short_heading", x)])
    is_short = (is_short | (found.shares < 0) | (found.values < 0)) & table.of_kind("position")
    is_negative = is_short | table.of_kind("loan")
    found.values[is_negative] = -np.abs(found.values[is_negative])
    found.shares[is_short] = -np.abs(found.shares[is_short])
