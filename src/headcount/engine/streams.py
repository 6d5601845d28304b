"""Seeded random streams: xoshiro256++ (Blackman and Vigna, 2021), keyed by seed and task."""

from __future__ import annotations

import secrets
import zlib
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from headcount.engine.compiler.irmath import DOUBLE, INT64, Real, constant, like
from headcount.engine.compiler.jit import inlined, kernel
from headcount.engine.compiler.vector_types import LANES, VECTOR
from headcount.engine.compiler.vectors import new_rows
from headcount.errors import InputError

U64 = np.uint64


def choose_seed(seed: int | None) -> int:
    if seed is None:
        return secrets.randbelow(2**31)
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or not 0 <= seed < 2**63:
        raise InputError(f"seed must be a whole number from 0 to 2**63 - 1, not {seed!r}.")
    return int(seed)


def generator(seed: int, *task: int | str) -> np.random.Generator:
    """A stream that depends on the seed and the task's name alone, whoever runs it and whenever."""
    key = [zlib.crc32(part.encode()) if isinstance(part, str) else part for part in task]
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def run_seeds(rng: np.random.Generator, runs: int) -> np.ndarray:
    """One seed for each run of a kernel."""
    return rng.integers(0, 2**64, runs, dtype=np.uint64)


@inlined
def mix(value: np.uint64) -> np.uint64:
    """The output function of SplitMix64."""
    value = (value ^ (value >> U64(30))) * U64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> U64(27))) * U64(0x94D049BB133111EB)
    return value ^ (value >> U64(31))


@kernel
def seed_stream(stream: np.ndarray, seed: np.uint64) -> None:
    for word in range(len(stream)):
        seed += U64(0x9E3779B97F4A7C15)
        stream[word] = mix(seed)


def new_stream() -> np.ndarray:
    """Four words for each lane's generator, then four for draws made one at a time."""
    return new_rows(5).view(np.uint64)[: 4 * LANES + 4]


def next_bits(builder: ir.IRBuilder, words: ir.Value) -> ir.Value:
    """Advance the generators whose four words, single or in vectors, start at `words`."""
    places = [builder.gep(words, [INT64(index)]) for index in range(4)]
    a, b, c, d = (builder.load(place, align=8) for place in places)

    def rotate(value: ir.Value, bits: int) -> ir.Value:
        left, right = constant(value.type, bits), constant(value.type, 64 - bits)
        return builder.or_(builder.shl(value, left), builder.lshr(value, right))

    result = builder.add(rotate(builder.add(a, d), 23), a)
    c, d = builder.xor(c, a), builder.xor(d, b)
    state = (builder.xor(a, d), builder.xor(b, c), builder.xor(c, builder.shl(b, constant(b.type, 17))), rotate(d, 45))
    for place, word in zip(places, state, strict=True):
        builder.store(word, place, align=8)
    return result


def _uniform(kind: Any, machine_type: ir.Type, first_word: int) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        words = builder.gep(context.make_array(signature.args[0])(context, builder, args[0]).data, [INT64(first_word)])
        bits = next_bits(builder, builder.bitcast(words, like(machine_type, INT64).as_pointer()))
        mantissa = builder.or_(builder.lshr(bits, constant(bits.type, 12)), constant(bits.type, 0x3FF << 52))
        return (Real(builder, builder.bitcast(mantissa, machine_type)) - 1.0).value

    return intrinsic(lambda typing_context, stream: (kind(stream), generate))


# From 0 up to but excluding 1, with 52 random bits: one in every lane, or a single one.
uniforms = _uniform(VECTOR, VECTOR.machine_type, 0)
uniform = _uniform(types.float64, DOUBLE, 4 * LANES)
