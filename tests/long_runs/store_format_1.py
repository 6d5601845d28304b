"""Write the stored runs that test_format.py opens: one whole result, and a checkpoint of each kind of run.

    PYTHONPATH=benchmarks python tests/long_runs/store_format_1.py

They stand for what users have on disk. After a release, a change that breaks them needs a new format number and a
new folder beside this one.
"""

import shutil
import signal
import tempfile
from pathlib import Path

from hazards import COMMANDS, Run, run_unbroken, write_model

STORED = Path(__file__).with_name("format_1")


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


def main():
    shutil.rmtree(STORED, ignore_errors=True)
    Run.with_report = False
    with tempfile.TemporaryDirectory() as folder:
        model = write_model(Path(folder))
        for name in COMMANDS:
            store_checkpoint(name, model)
        left_out = shutil.ignore_patterns("report.html", "checkpoint.npz")
        shutil.copytree(model.with_name("whole-pmmh"), STORED / "result", ignore=left_out)
        for path in filter(Path.is_file, STORED.rglob("*")):
            if any(str(place).encode() in path.read_bytes() for place in (folder, Path.home(), STORED.parents[2])):
                raise RuntimeError(f"{path} holds a path of this computer")


if __name__ == "__main__":
    main()
