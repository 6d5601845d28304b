"""What is seen of one marked individual: the distribution of its code on an occasion, given its state."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from headcount.errors import InputError, located
from headcount.model.captures import FIRST_CODE, Captures
from headcount.model.formulas.distributions import read_distribution
from headcount.model.formulas.parser import parse
from headcount.model.room import Sampler
from headcount.model.rules import Observation
from headcount.model.schema import ModelFile, key_path
from headcount.model.scope import Scope
from headcount.tables.histories.occasions import MAX_CODE

if TYPE_CHECKING:
    from headcount.model.model import Model

_EXAMPLE = '"bernoulli(p * in_state(alive))"'


def read_sighting(spec: ModelFile, scope: Scope) -> Observation:
    """In it, `in_state(X)` is the count of X among one individual."""
    if len(spec.observations) != 1:
        raise InputError(
            f"[observations]: capture histories need exactly one, such as seen = {_EXAMPLE}. For several codes, "
            "write table(chance of 0, chance of 1, ...)."
        )
    ((name, source),) = spec.observations.items()
    key = key_path("observations", name)
    with located(key):
        distribution = read_distribution(parse(source), scope.within(observation=name).resolve, _EXAMPLE)
        if not distribution.family.continuous and distribution.family.upper != "inf":
            return Observation(name, distribution, key)
        raise InputError(f"a history holds a few codes, so use bernoulli, table or binomial, not {distribution.name}.")


def count_codes(model: Model, captures: Captures, sample: Sampler) -> int:
    """How many codes the observation can give, 0 included. The histories must hold no others."""
    (observation,), table = model.observations, model.population.table
    assert table is not None
    largest = np.max(sample(observation.distribution.upper))
    if not 1 <= largest <= MAX_CODE or np.min(sample(observation.distribution.lower)) < 0:
        raise InputError(f"{observation.key}: this must give codes from 0 to at most {MAX_CODE}, as {_EXAMPLE} does.")
    for row in np.flatnonzero((captures.compared & (captures.codes > largest)).any(axis=1))[:1]:
        raise InputError(
            f"{observation.key}: {table.place(row)}: the history {captures.spell(row)[:60]} holds the code "
            f"{captures.codes[row].max()}, but this gives at most {largest:.0f}. Correct the history, or write "
            "table(chance of 0, chance of 1, chance of 2, ...)."
        )
    return int(largest) + 1


def doubts_about_first_states(model: Model, captures: Captures) -> Iterator[str]:
    codes = np.unique(captures.first_code)
    if len(codes) > 1 and not model.initial_moves and len(model.states) > 2:
        yield (
            f"First captures have the codes {', '.join(map(str, codes))}, but every individual starts in "
            f"{model.states[0]!r}. If the code tells the state, add lines such as [initial] {model.states[1]}"
            f'.probability = "{FIRST_CODE} == {codes[1]}".'
        )
