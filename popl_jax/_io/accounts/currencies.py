"""Currency codes and signs, and the rates that bring amounts into an account's own currency."""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd

from popl_jax._util import InputError, listed

# ISO 4217, with a few codes that were withdrawn lately and still stand in statements.
_ISO = """
AED AFN ALL AMD ANG AOA ARS AUD AWG AZN BAM BBD BDT BGN BHD BIF BMD BND BOB BOV BRL BSD BTN BWP BYN
BZD CAD CDF CHE CHF CHW CLF CLP CNY COP COU CRC CUC CUP CVE CZK DJF DKK DOP DZD EGP ERN ETB EUR FJD
FKP GBP GEL GHS GIP GMD GNF GTQ GYD HKD HNL HRK HTG HUF IDR ILS INR IQD IRR ISK JMD JOD JPY KES KGS
KHR KMF KPW KRW KWD KYD KZT LAK LBP LKR LRD LSL LYD MAD MDL MGA MKD MMK MNT MOP MRU MUR MVR MWK MXN
MXV MYR MZN NAD NGN NIO NOK NPR NZD OMR PAB PEN PGK PHP PKR PLN PYG QAR RON RSD RUB RWF SAR SBD SCR
SDG SEK SGD SHP SLE SLL SOS SRD SSP STN SVC SYP SZL THB TJS TMT TND TOP TRY TTD TWD TZS UAH UGX USD
USN UYI UYU UYW UZS VED VES VND VUV WST XAD XAF XAG XAU XBA XBB XBC XBD XCD XCG XDR XOF XPD XPF XPT
XSU XTS XUA XXX YER ZAR ZMW ZWG ZWL
"""
# What exchanges quote in hundredths, such as pence.
MINOR_UNITS = {"GBX": "GBP", "GBp": "GBP", "ZAc": "ZAR", "ZAC": "ZAR", "ILA": "ILS"}
CODES = frozenset([*_ISO.split(), "CNH", *MINOR_UNITS])
# Many other codes are tickers too, such as AMD, BND and COP. A row named by one of these is cash.
COMMON = frozenset(
    re.findall(
        r"\w+",
        "USD EUR GBP CHF JPY CAD AUD NZD HKD CNY SGD INR KRW SEK NOK DKK PLN CZK BRL MXN ZAR",
    )
)
DOLLAR = "$"  # of any country, so a column of currencies outranks it
_SIGNS = {
    **{"US$": "USD", "CA$": "CAD", "C$": "CAD", "AU$": "AUD", "A$": "AUD", "HK$": "HKD"},
    **{"NZ$": "NZD", "NT$": "TWD", "MX$": "MXN", "S$": "SGD", "R$": "BRL", "$": DOLLAR},
    **{"€": "EUR", "£": "GBP", "¥": "JPY", "￥": "JPY", "円": "JPY", "元": "CNY", "₹": "INR"},
    **{"₩": "KRW", "₽": "RUB", "₺": "TRY", "₪": "ILS", "฿": "THB", "₱": "PHP", "₫": "VND"},
    **{"zł": "PLN", "Kč": "CZK"},
}
_CODE, _SIGN = "|".join(sorted(CODES)), "|".join(map(re.escape, _SIGNS))
_MARK = re.compile(rf"(?<![A-Za-z])(?:{_CODE}|kr)(?![A-Za-z])|{_SIGN}|(?<=[\d ])p$")
_AROUND_NUMBER = rf"^([-+(]?)(?:{_CODE}|{_SIGN}) ?([-+(\d])|([\d)]) ?(?:{_CODE}|{_SIGN}|p)$"


def is_currency(cell: str) -> bool:
    return _MARK.fullmatch(cell) is not None


def currency_in(text: str) -> str:
    """The first code in it, or else that of the first sign; empty if there is neither."""
    found = sorted(_MARK.findall(text), key=lambda mark: mark not in CODES)
    return (_SIGNS | {"p": "GBX"}).get(found[0], found[0]) if found else ""


def currencies_in(cells: pd.Series) -> np.ndarray:
    """`currency_in` for each of many cells."""
    if not cells.str.contains(r"[^\d.,\- ]").any():
        return np.full(len(cells), "", object)
    places, marks = cells.str.replace(r"[\d.,]+", " ", regex=True).factorize()
    return np.array([*map(currency_in, marks)], object)[places]


def without_currency(cells: pd.Series) -> pd.Series:
    """The cells without the currency code or sign that stands before or after a number."""
    return cells.str.replace(_AROUND_NUMBER, r"\1\2\3", regex=True)


def checked_codes(rates: Mapping[str, float]) -> dict[str, float]:
    """The user's exchange rates, by their codes in capitals."""
    found = {str(code).upper(): rate for code, rate in rates.items()}
    if unknown := [code for code in found if code not in CODES]:
        raise InputError(f"exchange_rates has {listed(unknown)}, which is not a currency code.")
    return found


def account_currency(present: Collection[str], rates: Mapping[str, float], stated: str) -> str:
    """The stated one, or the only one with no rate; empty if that leaves it open."""
    if stated and rates.get(stated, 1) == 1:
        return stated
    own = [code for code in present if code and rates.get(code, 1) == 1]
    return own[0] if len(own) == 1 else ""


def lacking_rates(present: Collection[str], rates: Mapping[str, float], home: str) -> str:
    """The message that asks for missing exchange rates; empty if none are missing."""
    lacking = sorted(code for code in present if code and code not in rates and code != home)
    if len(lacking) < (1 if home else 2):
        return ""
    wanted = lacking if home else lacking[1:]
    typed = ",".join(f"{code}=RATE" for code in wanted)
    return (
        f"The values are in {listed(sorted({*present, home} - {''}), str)}. Give today's exchange "
        f"rates, as in exchange_rates={{{', '.join(f'{code!r}: RATE' for code in wanted)}}} "
        f"(--exchange-rates {typed}), where RATE is what one {wanted[0]} is worth in "
        f"{home or lacking[0]}. Leave out the account's own currency. If the values are already in "
        "that currency, remove the column that names the others."
    )
