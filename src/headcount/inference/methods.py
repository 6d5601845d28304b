"""The methods of `fit`, by name. Each is imported when it is asked for."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from headcount.inference.sampler import Sampler

# The module of each. Its class is the name, capitalised.
METHODS = {
    "pmmh": "pmmh.method",
    "smc": "smc.method",
    "gibbs": "gibbs.method",
    "mle": "mle.method",
    "abc": "abc.method",
    "synthetic": "synthetic",
    "emulator": "emulator.method",
    "recursive": "recursive.method",
}


def sampler_for(method: str) -> type[Sampler[Any]]:
    return getattr(import_module(f"headcount.inference.{METHODS[method]}"), method.capitalize())
