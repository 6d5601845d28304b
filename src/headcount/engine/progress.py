"""How a long run says how far it has come."""

from collections.abc import Callable

# Told the stage, the share of it that is done, and a short account of it.
Progress = Callable[[str, float, str], None]


def silent(stage: str, done: float, account: str) -> None:
    """For a run that nobody watches."""
