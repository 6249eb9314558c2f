"""What brokers call the columns and the rows of an account, in a dozen languages."""

import re

import numpy as np
import pandas as pd

from popl_jax._io.history.titles import without_accents

from .cells import words


def _any(spaced: str, unspaced: str = "") -> re.Pattern[str]:
    whole = "|".join(word.replace("_", " ") for word in spaced.split())
    return re.compile(
        rf"\b(?:{whole})\b" + "".join(f"|{x}" for x in without_accents(unspaced).split())
    )


# The first that fits decides, so what a title is not comes before what it is.
_ROLES = {
    "other": _any(
        r"\w*cost\w* basis gains? loss profit pl pnl p_l change\w* chg returns? yield income "
        r"dividend\w* beginning opening previous prior average avg purchase\w* paid book invested "
        r"unreali[sz]ed date datum fecha accrued einstand\w* kauf\w* gewinn\w* verlust\w* "
        r"\w*ander\w* entwicklung revient achat variat\w* variaz\w* variac\w* plus coste compra "
        r"carico medio aankoop\w* winst resultaat gak anskaff\w* inkop\w* account_number week",
        "取得 損益 盈亏 成本 매입 손익",
    ),
    "exchange": _any(r"fx exchange_rate devisenkurs wechselkurs wisselkoers"),
    "currency": _any(
        r"^currency$ ^ccy$ ^wahrung$ ^devise$ ^divisa$ ^valuta$ ^moneda$ ^moeda$", "^通貨 ^币种"
    ),
    "weight": _any(
        r"weight\w* allocation percent\w* pct gewicht\w* poids peso andel", "% 比率 占比"
    ),
    "value": _any(
        r"value\w* amount balance worth \w*wert \w*betrag valeur montant valoris\w* valor\w* "
        r"importe controvalore \w*waarde \w*varde \w*verdi \w*værdi wartosc \w*arvo mv holding "
        r"стоимость",
        "評価額 市值 金额 평가금액",
    ),
    "price": _any(
        r"prices? last quote close \w*kurs \w*preis cours prix precio cotizacion prezzo quotazione "
        r"preco cotacao \w*koers cena цена",
        "単価 現在値 现价 价格 현재가",
    ),
    "shares": _any(
        r"shares? quantity qty units? position stuck\w* stk anzahl bestand menge nominale? "
        r"quantite qte nombre_de cantidad titulos quantita quantidade qtde? aantal antall? ilosc "
        r"количество",
        "数量 株数 持仓 수량",
    ),
    "symbol": _any(r"symbo+l\w* ticker\w* simbolo code codigo asset epic", "コード 代码 코드"),
    "isin": _any(r"isin cusip sedol wkn"),
    "name": _any(
        r"name naam namn navn nom nombre nome description security instrument product investment "
        r"fund stock holdings bezeichnung wertpapier\w* titel libelle titre titolo",
        "銘柄 名称 종목",
    ),
}
LOCAL = _any(r"local\w* lokal\w* original\w* native")
CONVERTED = _any(r"base home in_[a-z]{3} usd eur gbp chf cad aud jpy sek nok dkk pln")
CURRENT = _any(r"market mkt current ending total markt\w* kurs\w* aktuell\w* actuel\w* mercado")
TOTAL = _any(
    r"(sub_?)?totals? totaa?le?t? subtotaal (zwischen|gesamt)?summe gesamt\w* sum summa suma razem "
    r"итого net_account_value",
    "合計 合计 总计 합계",
)
BARE_TOTAL = re.compile(rf"^(?:grand |account |portfolio )?(?:{TOTAL.pattern})(?: of .*)?$")
COMPANY = _any("inc corp ltd plc ag etf")
LOAN = _any(r"loan debit borrowed margin_(balance|debt) \w*kredit\w* emprunt prestamo lening")
CASH = _any(
    r"cash sweep money_market core_position pending_activity liquid\w* likvid\w* bar(geld|bestand) "
    r"\w*guthaben \w*konto \w*saldo especes efectivo contant\w* kontant\w* caixa gotowka",
    "現金 现金 預り金 예수금",
)
SIDE = _any(r"^side$ long_short ^l_s$ direction position_type")
SHORT = ("short", "s", "sell", "sh")
# What a title of a book may say, best last; and what shows that it is about something else.
_IN_BOOK = {
    "account": (
        [
            _any(r"^loan_(id|no|number|ref\w*)$"),
            _any(r"client customer borrower portfolio kunde\w* cliente klant", "顧客 客户"),
            _any(r"accounts? acct acc konto\w* depot\w* compte cuenta conto rekening", "口座 账户"),
        ],
        _any(r"type value balance debt rate currency weight cash manager status total margin", "%"),
    ),
    "debt": (
        [_any(r"debts? loans? debit borrowed owed drawn margin_balance \w*kredit\w* schuld\w* "
              r"dette emprunt deuda prestamo debito lening", "借入 负债")],
        _any(r"id no number ref\w* type date limit rate to ratio currency purpose interest", "%"),
    ),
    "cash": ([_any(r"cash bargeld guthaben especes efectivo")], _any(r"type flow dividend", "%")),
    "rate": (
        [_any(r"^interest( %)?$"),
         _any(r"rates? apr \w*zins\w* taux tasa tasso rente", "金利 利率")],
        _any(r"exchange fx change maintenance coupon advance haircut dividend tax type "
             r"funding base"),
    ),
}  # fmt: skip
_CODES = "USD EUR GBP GBX CHF JPY CAD AUD NZD HKD CNY SGD INR KRW SEK NOK DKK PLN CZK BRL MXN ZAR"
_SIGNS = {"$": "USD", "€": "EUR", "£": "GBP", "¥": "JPY"}
_CURRENCY = re.compile(rf"\b(?:{'|'.join(_CODES.split())}|GBp)\b|[$€£¥]")


def role(title: str) -> str | None:
    said = words(title)
    return next((name for name, pattern in _ROLES.items() if pattern.search(said)), None)


def rank_in_book(kind: str, title: str) -> int:
    """How surely a title is that of the account, its debt, cash or rate; 0 if it is not."""
    (fitting, other), said = _IN_BOOK[kind], words(title)
    rank = max((i for i, pattern in enumerate(fitting, 1) if pattern.search(said)), default=0)
    return 0 if other.search(said) or not rank else 2 * rank - ("name" in said.split())


def sums_accounts(cell: str) -> bool:
    """As "Total" or "A17 Total" does, and "Total Wealth Ltd" does not."""
    said = words(cell) if re.search("(?i)tot|sum|gesamt|razem|[^ -~]", cell) else ""
    return bool(BARE_TOTAL.search(said) or re.search(r" (sub ?)?total$", said))


def currencies_in(cells: pd.Series) -> np.ndarray:
    if not cells.str.contains("[A-Z$€£¥]").any():
        return np.full(len(cells), "", object)
    codes, marks = cells.str.replace(r"[\d.,]+", " ", regex=True).factorize()
    return np.array(list(map(currency_in, marks)), object)[codes]


def currency_in(cell: str) -> str:
    found = _CURRENCY.search(cell)
    return _SIGNS.get(found[0], found[0]) if found else ""


def is_currency(cell: str) -> bool:
    return _CURRENCY.fullmatch(cell) is not None
