"""Timing and printing for the benchmarks."""

import os
import platform
import statistics
import subprocess
import sys
import time
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def describe_machine():
    cpuinfo = Path("/proc/cpuinfo")
    names = [line for line in cpuinfo.read_text().splitlines() if "model name" in line] if cpuinfo.exists() else []
    processor = names[0].partition(":")[2].strip() if names else platform.processor()
    print(f"{processor}, {os.cpu_count()} cores, Python {platform.python_version()}\n")


def row(label, value):
    print(f"{label:<66} {value}", flush=True)


def seconds(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def interleaved(actions, rounds):
    """The median time of each action. Taking turns exposes them all to the same noise from the machine."""
    times = [[seconds(action) for action in actions] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def command(*words, folder, cache):
    """Run `headcount` in a new process. Returns its wall time and its standard output."""
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-m", "headcount", *map(str, words)],
        cwd=folder,
        env=os.environ | {"HEADCOUNT_CACHE": str(cache)},
        capture_output=True,
        text=True,
        check=True,
    )
    return time.perf_counter() - began, done.stdout
