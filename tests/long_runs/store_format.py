"""Write the stored runs that test_format.py opens: a result, and checkpoints, in the present format.

    PYTHONPATH=benchmarks python tests/long_runs/store_format.py

They stand for what users have on disk. A field that is renamed or moved needs a row in results/storage/migration.py.
Any other change that breaks them needs a new format number, and so a new folder beside the earlier ones.
"""

import shutil
import signal
import tempfile
from contextlib import suppress
from pathlib import Path
from unittest import mock

from hazards import COMMANDS, MODEL, Run, run_unbroken, write_model

import headcount as hc
from headcount.errors import TimeLimitError
from headcount.results.storage.checkpointer import Checkpointer
from headcount.results.storage.summary import FORMAT

STORED = Path(__file__).with_name(f"format_{FORMAT}")
# Format 1's checkpoints of the other methods have all the parts of their states.
NAMES = ("pmmh", "abc", "mle")
# With every kind of compartment and arrow that a stored path can name.
RICH = (
    MODEL.replace('"I -> R".probability = 0.25', '"I -> R".after = "poisson(2)"').replace("beta *", "beta * x *")
    + """
[contacts]
present = 0.9

[offspring]
"I -> S" = { probability = 0.2, number = "poisson(2)" }

[drifting]
x = { initial = 1, next = "1.02 * x" }
"""
)


def store_checkpoint(name, model):
    """Late in the run, where its state has the most parts."""
    out = model.with_name(name)
    points = len(run_unbroken(COMMANDS[name], model, model.with_name(f"whole-{name}"))) - 1
    run = Run(COMMANDS[name], model, out, "--workers", 1)
    for _ in range(2 * points // 3):
        run.next_point()
    run.send(signal.SIGTERM)
    if run.wait() != 128 + signal.SIGTERM:
        raise RuntimeError(f"{name} did not stop: {run.output}")
    for path in out.rglob("checkpoint.npz"):
        if "checkpoints" not in path.parts:
            copy = STORED / "stopped" / path.relative_to(model.parent)
            copy.parent.mkdir(parents=True)
            shutil.copyfile(path, copy)


def store_tasks(model):
    """A checkpoint of smc from within its first draws, which has finished tasks and no state."""

    def stop(checkpointer, store, original=Checkpointer.partway):
        original(checkpointer, store)
        raise TimeLimitError("")

    with mock.patch.object(Checkpointer, "partway", stop), suppress(TimeLimitError):
        hc.fit(model, method="smc", ess=60, filter="guided", seed=1, workers=1, out=STORED / "stopped" / "smc")


def main():
    if STORED.exists():
        raise SystemExit(f"{STORED.name} stands for what a release wrote. Only a new format needs new files.")
    Run.with_report = False
    with tempfile.TemporaryDirectory() as folder:
        model = write_model(Path(folder))
        for name in NAMES:
            store_checkpoint(name, model)
        store_tasks(model)
        model.write_text(RICH)
        Run(["fit", "--ess", 20], model, model.with_name("rich"), "--workers", 1).finish()
        left_out = shutil.ignore_patterns("report.html", "checkpoint.npz")
        shutil.copytree(model.with_name("rich"), STORED / "result", ignore=left_out)
        for path in filter(Path.is_file, STORED.rglob("*")):
            if any(str(place).encode() in path.read_bytes() for place in (folder, Path.home(), STORED.parents[2])):
                raise RuntimeError(f"{path} holds a path of this computer")


if __name__ == "__main__":
    main()
