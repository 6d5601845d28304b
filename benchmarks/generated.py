"""Compare the engine with the reference interpreter on models that Hypothesis generates.

    python benchmarks/generated.py --models 5000 --workers 2

Most of the time goes on compiling each model four or five times: to simulate and to filter, by cohorts and by distinct
agents. With --spread each model gets only one of those four comparisons, in turn.

Model n of a seed is the same for one version of Hypothesis, so --only n repeats it, and --shrink makes it smaller.
"""

import argparse
import gc
import multiprocessing
import pprint
import sys
import traceback
from collections import Counter
from functools import partial
from pathlib import Path

import common  # noqa: F401 (it keeps linear algebra to one thread)

# First, since this script has the name of the package.
sys.path.insert(0, str(Path(__file__).parents[1] / "tests" / "helpers"))

from generated import models
from generated.compare import SUBJECTS, WAYS, Comparison
from generated.constructs import CONSTRUCTS, constructs
from generated.shrinking import shrink

# Compiled programs are never freed, so a worker is replaced after so many batches.
BATCH, BATCHES_A_WORKER = models.BATCH, 20
# The seconds that a batch may take.
PATIENCE = 900
STRATEGIES = ("models", "mixtures", "epidemics", "pulses", "crowds", "long_stays", "months")


def check_batch(options, batch):
    """For each of its models: the number, the case, what was compared and what disagreed."""
    gc.freeze()  # compiling makes many objects, and each collection would go through all that were kept
    cases, results = models.examples(getattr(models, options.strategy)(), BATCH, (options.seed, batch)), []
    for number, case in enumerate(cases, batch * BATCH):
        if number not in (options.only or range(options.models)):
            continue
        scope = ([SUBJECTS[number % 2]], [WAYS[number // 2 % 2]]) if options.spread else ()
        try:
            case = shrink(case, *scope) if options.shrink else case
            comparison = Comparison(case, *scope)
            results.append((number, case, comparison.made, comparison.disagreements))
        except Exception:
            results.append((number, case, Counter(), [traceback.format_exc()]))
    return results


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--models", type=int, default=5000)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--strategy", choices=STRATEGIES, default="models")
    parser.add_argument("--only", type=int, nargs="+")
    parser.add_argument("--spread", action="store_true")
    parser.add_argument("--shrink", action="store_true")
    options = parser.parse_args()

    batches = sorted({number // BATCH for number in options.only or range(options.models)})
    used, made, different, failed = Counter(), Counter(), set(), []
    with multiprocessing.get_context("spawn").Pool(options.workers, maxtasksperchild=BATCHES_A_WORKER) as pool:
        checked = pool.imap(partial(check_batch, options), batches)
        for done, batch in enumerate(batches, 1):
            try:
                results = checked.next(PATIENCE)
            except multiprocessing.TimeoutError:
                sys.exit(f"One of models {batch * BATCH} to {(batch + 1) * BATCH - 1} hung, or killed its worker.")
            for number, case, compared, disagreements in results:
                used.update(constructs(case.keys))
                made.update(compared)
                different.add(repr(case))
                if disagreements:
                    failed.append(number)
                    print(f"Model {number}", *disagreements, sep="\n    ")
                    print(pprint.pformat(case, width=120, compact=True, sort_dicts=False), end="\n\n", flush=True)
            if done % 10 == 0:
                print(f"{done * BATCH:,} models, {len(failed)} with a disagreement", file=sys.stderr, flush=True)

    for heading, counts in (("construct", {name: used[name] for name in CONSTRUCTS}), ("comparison", made)):
        print(f"\nModels with each {heading}", *(f"{count:7,} {name}" for name, count in counts.items()), sep="\n")
    print(f"\nNever met: {', '.join(name for name in CONSTRUCTS if not used[name]) or 'nothing'}")
    print(f"{len(different):,} different models, {len(failed)} with a disagreement", *failed)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
