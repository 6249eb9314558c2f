"""Random accounts, and the many ways in which a broker might write each."""

import csv
import io
from dataclasses import dataclass, replace

import numpy as np

TICKERS = ["AAA", "BBB", "CCC", "DDD", "AMD", "BND", "COP", "ALL", "7203.T", "BRK.B"]
RATES = {"USD": 1.0, "EUR": 1.08, "TWD": 0.031, "CAD": 0.73}


@dataclass(frozen=True)
class Position:
    name: str
    shares: int
    price: float
    currency: str = "USD"

    @property
    def local(self):
        return round(self.shares * self.price, 2)

    @property
    def value(self):
        return round(self.local * RATES[self.currency], 2)


@dataclass(frozen=True)
class Account:
    positions: list
    cash: float

    @property
    def invested(self):
        return sum(x.value for x in self.positions)


def drawn(rng):
    codes = ["USD"] if rng.random() < 0.6 else ["USD", "USD", "EUR", "TWD", "CAD"]
    positions = [
        Position(
            str(name),
            int(rng.choice([1, 7, 100, 250, 1200])) * (-1 if i and rng.random() < 0.15 else 1),
            round(float(rng.uniform(2, 900)), 2),
            str(rng.choice(codes)) if i else "USD",
        )
        for i, name in enumerate(rng.choice(TICKERS, rng.integers(1, 7), replace=False))
    ]
    return Account(positions, round(float(rng.uniform(-9000, 4000)), 2))


class Writer:
    """One random layout. `states_cash` says whether the last file that it wrote does."""

    def __init__(self, rng):
        self.rng, self.european = rng, rng.random() < 0.25
        self.style = self.pick("plain", "grouped", "brackets")

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def number(self, amount):
        text = f"{abs(amount):.2f}" if self.style == "plain" else f"{abs(amount):,.2f}"
        text = text.translate(str.maketrans(",.", ".,")) if self.european else text
        return text if amount >= 0 else f"({text})" if self.style == "brackets" else f"-{text}"

    def _columns(self, account):
        pick, is_foreign = self.pick, any(x.currency != "USD" for x in account.positions)
        titles = {
            "name": pick("Symbol", "Ticker", "Symbol/CUSIP", "Code"),
            "shares": pick("Quantity", "Qty", "Shares", "Units held"),
            "price": pick("Price", "Last Price", "Close Price", "MarkPrice"),
            "value": pick("Market Value", "Value", "Current Value", "PositionValue"),
        }
        extras = {"cost": "Cost Basis", "gain": "Unrealized P/L", "description": "Description"}
        extras |= {"side": "Side", "date": "Date Acquired", "low": "Low", "class": "Asset Class"}
        titles |= {key: title for key, title in extras.items() if self.rng.random() < 0.4}
        self.conversion = pick("none", "column", "rate", "silent") if is_foreign else "none"
        titles |= {"currency": "Currency"} if is_foreign or self.rng.random() < 0.2 else {}
        titles |= {"home": "Value in USD"} if self.conversion == "column" else {}
        titles |= {"rate": "FXRateToBase"} if self.conversion == "rate" else {}
        keys = ["name", *self.rng.permutation([x for x in titles if x != "name"])]
        return {key: titles[key] for key in keys}

    def _cells(self, position, titles, date="-"):
        sign = -1 if position.shares < 0 and "side" in titles else 1
        value = position.value if self.conversion == "silent" else position.local
        rate = str(RATES[position.currency])
        return {
            "name": position.name,
            "shares": str(sign * position.shares),
            "price": self.number(position.price),
            "value": self.number(sign * value),
            "home": self.number(sign * position.value),
            "cost": self.number(sign * 0.83 * value),
            "gain": self.number(sign * 0.17 * value),
            "low": self.number(0.998 * position.price),
            "description": f"MADE-UP {self.pick('INC', 'TOTAL MARKET FUND', 'CASH SHOPS LTD')}",
            "side": "Short" if position.shares < 0 else "Long",
            "currency": position.currency,
            "rate": rate.replace(".", ",") if self.european else rate,
            "class": "Stocks",
            "date": date,
        }

    def _amount(self, label, amount):
        return {"name": label, "value": self.number(amount), "home": self.number(amount)}

    def _positions(self, account, titles):
        lots = self.pick("none", "none", "apart", "dates", "repeated")
        for position in account.positions:
            third = int(position.shares / 3)
            parts = [replace(position, shares=x) for x in (third, position.shares - third) if x]
            dated = [self._cells(x, titles, f"0{i + 1}/15/2021") for i, x in enumerate(parts)]
            if lots == "apart":
                yield from dated
                continue
            yield self._cells(position, titles)
            if lots == "dates":
                yield from (cells | {"name": cells["date"]} for cells in dated)
            elif lots == "repeated" and "date" in titles:
                yield from dated

    def rows(self, account, lose=None):
        """With `lose`, that position is missing, though the totals count it."""
        pick, titles = self.pick, self._columns(account)
        shown = replace(account, positions=[x for x in account.positions if x is not lose])
        table, summary = [*self._positions(shown, titles)], []
        if self.conversion != "none" or "currency" not in titles:
            table += [self._amount(pick("Subtotal", "Total Stocks"), account.invested)] * pick(0, 1)
        label, amount = pick("Cash", "Cash & Cash Investments", "Cash balance"), account.cash
        if amount < 0 and pick(0, 1):
            label, amount = pick("Margin loan", "Debit balance"), pick(1, -1) * amount
        place = pick("row", "row", "shifted", "summary", "both", "unsigned", "nowhere")
        self.states_cash = place != "nowhere"
        if place in ("row", "both"):
            table.append(self._amount(label, amount))
        if place == "shifted":
            table.append({"name": label, pick("shares", "price"): self.number(amount)})
        if place in ("summary", "both"):
            summary.append((label, amount))
        if place == "unsigned":
            summary.append(("Margin credit/debit", abs(account.cash)))
        equity, place = account.invested + account.cash, pick("row", "summary", "nowhere")
        self.states_equity = place != "nowhere"
        if place == "row":
            table.append(self._amount(pick("Account Total", "Net Liquidation Value"), equity))
        elif place == "summary":
            summary.append((pick("Net Account Value", "Net Asset Value", "Total equity"), equity))
        summary += [("Buying Power", 2 * abs(equity))] * pick(0, 1)

        lines = [[label, self.number(amount)] for label, amount in summary]
        across = [*map(list, zip(*lines, strict=True))] if lines[1:] else lines
        lines = pick(lines, across, [["Item", "Amount"], *lines] if lines else [])
        body = [[*titles.values()], *([row.get(key, "") for key in titles] for row in table)]
        trades = [
            ["Trade Date", "Action", "Symbol", "Quantity", "Price", "Amount"],
            ["2021-01-04", "Buy", "AAA", "10", self.number(50), self.number(-500)],
        ]
        parts = [*pick((body, lines), (lines, body)), *[trades] * pick(0, 0, 1)]
        opening = pick([], [["Positions as of 03/01/2025"], []])
        return opening + [row for part in parts if part for row in [*part, []]]

    def text(self, account, lose=None):
        out = io.StringIO()
        separator = ";" if self.european else self.pick(",", ",", "\t")
        csv.writer(out, delimiter=separator).writerows(self.rows(account, lose))
        return out.getvalue()


def case(seed):
    """An account, its file, and the writer. In one case of five, a position is lost."""
    rng = np.random.default_rng(seed)
    account, writer = drawn(rng), Writer(rng)
    lose = account.positions[-1] if seed % 5 == 0 and account.positions[1:] else None
    return account, writer.text(account, lose), writer, lose
