"""From bytes to text."""

import codecs
import re
import unicodedata

from popl_jax._util import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def decode(data: bytes | bytearray, encoding: str | None) -> tuple[str, bool]:
    """The text with \\n line ends, and whether its encoding had to be assumed."""
    encoding = encoding or next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None:
        even, odd = (data[start:400:2].count(0) for start in (0, 1))
        if 4 * max(even, odd) > len(data[:400]) > 8 * min(even, odd):
            encoding = "utf-16-be" if even > odd else "utf-16-le"
    assumed = False
    try:
        text = data.decode(encoding or "utf-8")
    except (UnicodeError, LookupError) as error:
        if encoding:
            raise InputError(
                f"Cannot decode it ({error}). Pass its encoding (--encoding)."
            ) from None
        text, assumed = data.decode("cp1252", errors="replace"), True
    text = text.lstrip("\ufeff").rstrip("\0\x1a")
    if "\0" in text:
        raise InputError("It is not text. Save it as CSV, Excel (.xlsx) or Parquet.")
    text = unicodedata.normalize("NFC", text)  # so that é is one name however it was typed
    return (re.sub("\r+\n|\r", "\n", text) if "\r" in text else text), assumed
