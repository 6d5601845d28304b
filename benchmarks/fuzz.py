"""Feed the parsers damaged input, and report anything but a clean read or an InputError.

    python benchmarks/fuzz.py expression --minutes 10

The targets are expression, model, inp and table. Input n of a seed is always the same, so --only n repeats it.
A warning from a library counts as a fault, and so does an input that takes over 20 s of processor time.
SIGTERM ends the run early, with its findings so far.
"""

import argparse
import itertools
import json
import random
import shutil
import signal
import sys
import tempfile
import threading
import time
import traceback
import warnings
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

from fuzz_inputs import EXAMPLES, FILES, damaged_inp, damaged_model, damaged_table, expression_model

import headcount as hc
from headcount.model.formulas.parser import parse

SLOW_SECONDS, MEMORY_BYTES = 20, 6 * 2**30
TARGETS = {"expression": expression_model, "model": damaged_model, "inp": damaged_inp, "table": damaged_table}
ENDED = threading.Event()


@dataclass
class Findings:
    read: int = 0
    refused: int = 0
    # By the exception and the line that raised it: how often, and the first input's number and message.
    counts: Counter = field(default_factory=Counter)
    faults: dict = field(default_factory=dict)

    @property
    def tried(self):
        return self.read + self.refused + self.counts.total()


def fuzz(target, seed, numbers, folder, seconds=float("inf")):
    """Each target writes what it needs into `folder`, and returns a model file's path, its keys or an expression."""
    for name in EXAMPLES:
        hc.example(name, folder / name)
    for name, content in FILES.items():
        (folder / name).write_text(content, encoding="utf-8")
    findings, deadline = Findings(), time.process_time() + seconds
    for number in itertools.takewhile(lambda _: time.process_time() < deadline and not ENDED.is_set(), numbers):
        model = TARGETS[target](random.Random(f"{target} {seed} {number}"), folder)
        try:
            _read(model)
            findings.read += 1
        except hc.InputError:
            findings.refused += 1
        except Exception as error:
            ours = [frame for frame in traceback.extract_tb(error.__traceback__) if "headcount" in frame.filename]
            kind = f"{type(error).__name__} at {Path(ours[-1].filename).name}:{ours[-1].lineno}"
            findings.counts[kind] += 1
            findings.faults.setdefault(kind, f"input {number}: {error!s:.200}")
    return findings


def _read(model):
    """All that `headcount check` does, with and without --json."""
    _limit_time(SLOW_SECONDS)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            if isinstance(model, str):
                parse(model)
                return
            result = hc.check(model if isinstance(model, Path) else hc.Model(**model))
            json.dumps([repr(result), result.to_dict()])
    finally:
        _limit_time(0)


def _limit_time(seconds):
    def give_up(*_):
        raise AssertionError(f"took over {SLOW_SECONDS} s")

    if hasattr(signal, "setitimer"):
        signal.signal(signal.SIGVTALRM, give_up)
        signal.setitimer(signal.ITIMER_VIRTUAL, seconds)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("target", choices=TARGETS)
    parser.add_argument("--minutes", type=float, default=10, help="of processor time")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", type=int, help="show this input, and read it without catching anything")
    args = parser.parse_args()
    if sys.platform == "linux":
        import resource

        resource.setrlimit(resource.RLIMIT_AS, (MEMORY_BYTES, MEMORY_BYTES))  # so that a fault spares the machine
    signal.signal(signal.SIGTERM, lambda *_: ENDED.set())
    folder, began = Path(tempfile.mkdtemp(prefix="fuzz-")), time.process_time()
    findings = fuzz(args.target, args.seed, itertools.count() if args.only is None else [], folder, 60 * args.minutes)
    if args.only is not None:
        model = TARGETS[args.target](random.Random(f"{args.target} {args.seed} {args.only}"), folder)
        print(model, flush=True)
        return _read(model)
    shutil.rmtree(folder)
    print(
        f"{args.target}: {findings.tried:,} inputs in {time.process_time() - began:.0f} s of processor time; "
        f"{findings.read:,} read, {findings.refused:,} refused, {findings.counts.total():,} faults"
    )
    for kind, count in findings.counts.most_common():
        print(f"{count:>6} {kind}, {findings.faults[kind]}")
    return sys.exit(bool(findings.faults))


if __name__ == "__main__":
    main()
