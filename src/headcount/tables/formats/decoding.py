"""A file's bytes as text."""

from __future__ import annotations

import codecs
import re
from collections.abc import Collection
from contextlib import suppress

from headcount.errors import InputError

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "cp874"),
    *("cp932", "euc_jp", "gb18030", "cp950", "cp949", "koi8_r", "cp850", "mac_roman"),
]
_SAMPLE_BYTES = 100_000


def decode(raw: bytes, name: str, encoding: str | None, expect: Collection[str], notes: list[str]) -> str:
    """Text with newline line ends. A byte-order mark outranks `encoding`, which outranks a guess."""
    encoding = _marked_encoding(raw) or encoding or _unmarked_unicode(raw)
    if encoding is None and b"\0" not in raw:
        encoding = _guess_code_page(raw, expect)
        notes.append(f'{name} is not UTF-8; guessed encoding = "{encoding}". Set it if names look wrong.')
    try:
        text = raw.decode(encoding or "latin-1")
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"{name}, line {line}: the byte 0x{raw[error.start]:02X} is not {encoding} text. "
            'Retype that character, or set encoding to the one the file has, as in encoding = "cp1252".'
        ) from None
    if "\0" in text:
        line = text.count("\n", 0, text.index("\0")) + 1
        raise InputError(
            f"{name}, line {line} holds a zero byte, so the file is damaged or is neither text nor a "
            "spreadsheet. Save it again as CSV."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS if raw.startswith(mark)), None)


def _unmarked_unicode(raw: bytes) -> str | None:
    # Digits and separators leave every other byte of UTF-16 at zero.
    start = raw[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 8 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    # UTF-8 with a few stray bytes is reported as such, since a code page would garble all the rest.
    text = raw.decode("utf-8", errors="replace")
    stray = text.count("\ufffd")
    accented = len(text) - len(text.encode("ascii", errors="ignore")) - stray
    return "utf-8" if 2 * stray <= accented and b"\0" not in start else None


def _guess_code_page(raw: bytes, expect: Collection[str]) -> str:
    """The code page that spells an expected name, else the likeliest one."""
    from charset_normalizer import from_bytes

    # Lines of plain numbers say nothing about the encoding, and would drown those that do.
    lines = dict.fromkeys(line for line in raw.splitlines() if not line.isascii())
    sample = b"\n".join(b"\n".join(lines)[:_SAMPLE_BYTES].split(b"\n")[:500])
    readings = {}
    for page in _CODE_PAGES:
        with suppress(UnicodeDecodeError):
            readings[page] = sample.decode(page)
    telling = [name.casefold() for name in expect if not name.isascii()]
    for page, text in readings.items():
        if any(name in text.casefold() for name in telling):
            return page
    if "cp1252" in readings and _looks_western(sample):
        return "cp1252"
    best = from_bytes(sample, cp_isolation=list(readings)).best()
    return best.encoding if best else next(iter(readings))


def _looks_western(sample: bytes) -> bool:
    """Accents come one or two at a time. Detectors tell Latin code pages apart poorly on a few words."""
    return not re.search(rb"[\x80-\xff]{3}|[\x81-\x83\x86-\x90\x98\x9b\x9d\x9f]", sample)
