"""The methods of `fit`, by name. Each is imported when it is asked for."""

from __future__ import annotations

from importlib import import_module
from typing import Any

from headcount.inference.sampler import Sampler

METHODS = {
    "pmmh": "Pmmh",
    "smc": "Smc",
    "gibbs": "Gibbs",
    "mle": "Mle",
    "abc": "Abc",
    "synthetic": "Synthetic",
    "emulator": "Emulator",
    "recursive": "Recursive",
}


def sampler_for(method: str) -> type[Sampler[Any]]:
    return getattr(import_module(f"headcount.inference.{method}"), METHODS[method])
