"""Users' text must not be able to drive the terminal."""

from __future__ import annotations

_VISIBLE = {code: f"\\x{code:02x}" for code in (*range(32), *range(127, 160)) if chr(code) not in "\n\t"}
# Line separators, and the marks that make what follows run backwards.
_VISIBLE |= {code: f"\\u{code:04x}" for code in (*range(0x2028, 0x202F), *range(0x2066, 0x206A))}


def visible(text: str) -> str:
    """With each control character spelt out."""
    return text.translate(_VISIBLE)
