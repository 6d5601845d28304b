"""The command's entry point. Exit 0: done; 2: bad input; 1: the run failed."""

from __future__ import annotations

import atexit
import gc
import io
import os
import sys
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import wraps
from inspect import Signature, signature
from typing import Annotated, Any

import typer
from typer import Option

import headcount as hc
from headcount.cli import fitting, forecasting, judging, models, starting
from headcount.cli.output import say, tell
from headcount.errors import Stopped, TimeLimitError

app = typer.Typer(
    help="Fit agent-based models to the counts people actually have.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(asked: bool) -> None:
    if asked:
        say(f"headcount {hc.__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, Option("--version", help="Show the version.", callback=_show_version, is_eager=True)
    ] = False,
) -> None:
    pass


def _register(command: Callable[..., None]) -> None:
    """Typer reads a flat signature, so each parameter that is a group of flags gives way to that dataclass's fields."""
    own = signature(command, eval_str=True).parameters
    groups: dict[str, Any] = {name: item.annotation for name, item in own.items() if is_dataclass(item.annotation)}
    flags = {name: signature(group, eval_str=True).parameters for name, group in groups.items()}

    @wraps(command)
    def run(**given: Any) -> None:
        gathered = {name: group(**{flag: given.pop(flag) for flag in flags[name]}) for name, group in groups.items()}
        try:
            command(**given, **gathered)
        except Stopped as stop:
            tell("Stopped", [str(stop)])
            _leave(128 + stop.signal)

    flat = [item for name in own for item in flags.get(name, {name: own[name]}).values()]
    vars(run)["__signature__"] = Signature([item.replace(kind=item.KEYWORD_ONLY) for item in flat])
    run.__annotations__ = {item.name: item.annotation for item in flat}
    app.command()(run)


def _leave(code: int) -> None:
    """All is saved, so there is no reason to wait for the workers' tasks."""
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(code)


_WITHOUT_FITTING = models.example, starting.new, models.check, models.simulate, models.loglik
for command in (*_WITHOUT_FITTING, fitting.fit, fitting.track, forecasting.forecast, judging.compare, judging.study):
    _register(command)


def main() -> None:
    # The workers use every core, and the small matrices here gain nothing from more threads.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing the libraries makes a million lasting objects, which the collector need not keep visiting.
    gc.set_threshold(200_000, 50, 50)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        app(prog_name="headcount")
    except hc.HeadcountError as error:
        tell("Error", [str(error)])
        if isinstance(error, TimeLimitError):
            _leave(error.exit_code)
        sys.exit(error.exit_code)
    except MemoryError:
        tell("Error", ["the run needs more memory than there is. Use fewer particles, runs, steps or workers."])
        sys.exit(1)
