"""The words and layouts of `layouts.toml`, ready for matching."""

import re
import tomllib
from collections.abc import Collection, Mapping
from functools import lru_cache
from importlib import resources
from types import MappingProxyType
from typing import Any, NamedTuple

from popl_jax._io.history.titles import without_accents

from .cells import words

_DATA = tomllib.loads(resources.files(__package__).joinpath("layouts.toml").read_text("utf-8"))
_UNSPACED = re.compile("^%$|[\u3000-\ud7ff]")  # scripts that do not mark where a word ends


class BrokerLayout(NamedTuple):
    """A `[[layout]]` of that file, which explains the fields."""

    name: str = ""
    cells: Collection[str] = ()
    markers: Mapping[str, Any] = MappingProxyType({})
    values_are_converted: bool = False
    omits_loan: bool = False
    currency: str = ""


def _pattern(listed: str) -> re.Pattern[str]:
    each = [word.replace("_", " ") for word in without_accents(listed).split()]
    return re.compile("|".join(x if _UNSPACED.search(x) else rf"\b(?:{x})(?!\w)" for x in each))


_COLUMNS, _LABELS, _WORDS = (
    {name: _pattern(listed) for name, listed in _DATA[part].items()}
    for part in ("columns", "labels", "words")
)
_BOOK = {
    kind: ([*map(_pattern, entry["titles"])], _pattern(entry["unless"]))
    for kind, entry in _DATA["book"].items()
}
_BARE_TOTAL = re.compile(
    rf"^(?:grand |account |portfolio |overall )?(?:{_WORDS['total'].pattern})(?: of .*)?$"
)
LAYOUTS = [BrokerLayout(**entry) for entry in _DATA["layout"]]


def says(what: str, text: str) -> bool:
    """Whether the text has a word of this list in `[words]`."""
    return _WORDS[what].search(words(text)) is not None


def is_labelled(kind: str, text: str) -> bool:
    """Whether the text has a word of this list in `[labels]`."""
    return _LABELS[kind].search(words(text)) is not None


@lru_cache(4096)
def role(title: str) -> str | None:
    """The role of a column, according to its title."""
    said = words(title)
    return next((name for name, pattern in _COLUMNS.items() if pattern.search(said)), None)


def label_kind(label: str) -> str | None:
    """The kind of an amount in a summary, according to its label."""
    said = words(label)
    return next((name for name, pattern in _LABELS.items() if pattern.search(said)), None)


def is_bare_total(text: str) -> bool:
    """Whether the text only names a total, as "Subtotal" does and "Total Market Fund" does not."""
    return _BARE_TOTAL.search(words(text)) is not None


def rank_in_book(kind: str, title: str) -> int:
    """How surely a title is that of the account, its debt, cash, spread or rate; else 0."""
    (fitting, other), said = _BOOK[kind], words(title)
    rank = max((i for i, pattern in enumerate(fitting, 1) if pattern.search(said)), default=0)
    is_nickname = bool({"name", "alias"} & set(said.split()))
    return 0 if other.search(said) or not rank else 2 * rank - is_nickname


def sums_accounts(cell: str) -> bool:
    """Whether the cell marks a total of accounts, as "A17 Total" does and "Total Wealth Ltd" does
    not.
    """
    if not re.search("(?i)tot|sum|gesamt|razem|[^ -~]", cell):  # quick, for a large book
        return False
    return is_bare_total(cell) or re.search(r" (sub ?)?total$", words(cell)) is not None
