"""Pieces of sentences that many messages share."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Sequence


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists the known ones."""
    names = list(dict.fromkeys(known))
    by_folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(name.casefold(), by_folded, n=1, cutoff=0.5)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    if not names:
        return "There are none to choose from."
    listed = ", ".join(repr(candidate) for candidate in names[:12])
    return f"Choose from {listed}{', ...' if len(names) > 12 else '.'}"


def listed(names: Iterable[str]) -> str:
    first, *rest = names
    if len(rest) > 4:
        return f"{', '.join([first, *rest[:3]])} and {len(rest) - 3} more"
    return f"{', '.join([first, *rest[:-1]])} and {rest[-1]}" if rest else first


def list_some(items: Sequence[str], count: int) -> str:
    """The first few of `count` things."""
    return ", ".join(items) + (f" and {count - len(items):,} more" if count > len(items) else "")


def one_line(text: str) -> str:
    """With a space in place of each line break or control character."""
    return "".join(character if character.isprintable() else " " for character in text)
