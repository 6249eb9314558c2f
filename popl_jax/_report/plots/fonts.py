"""Fonts for names that matplotlib's own cannot spell."""

from functools import cache

from matplotlib import font_manager, ft2font
from matplotlib.axes import Axes
from matplotlib.text import Text

from popl_jax._util import DataWarning, warn


@cache
def _letters(path: str) -> frozenset[int]:
    try:
        return frozenset(ft2font.FT2Font(path).get_charmap())
    except (OSError, RuntimeError):
        return frozenset()


def _missing(text: str) -> frozenset[int]:
    usual = _letters(font_manager.findfont(font_manager.FontProperties()))
    return frozenset(ord(c) for c in text if not c.isascii()) - usual


@cache
def _family_with(letters: frozenset[int]) -> str | None:
    """A font family that has these letters.

    It searches the system's fonts, since matplotlib's list misses those installed after it.
    """
    paths = sorted(font_manager.findSystemFonts(), key=lambda x: ("Regular" not in x, x))
    for path in paths:
        if letters <= _letters(path):
            try:
                font_manager.fontManager.addfont(path)
            except (NotImplementedError, RuntimeError):  # a font of bitmaps
                continue
            return ft2font.FT2Font(path).family_name
    return None


def spelled(text: str) -> str:
    """`text`, with escapes for letters that no installed font has."""
    if not (missing := _missing(text)) or _family_with(missing):
        return text
    warn(
        "No installed font can display some names, so the plot shows their code points. Install "
        "one, such as Noto Sans CJK.",
        DataWarning,
    )
    return "".join(ascii(c)[1:-1] if ord(c) in missing else c for c in text)


def add_fallbacks(ax: Axes) -> None:
    for text in ax.findobj(Text):
        if (missing := _missing(text.get_text())) and (family := _family_with(missing)):
            text.set_fontfamily([*text.get_fontfamily(), family])
