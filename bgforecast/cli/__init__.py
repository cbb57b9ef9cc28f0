"""The `bgforecast` command. Heavy imports stay inside the commands, so that --help is quick."""

import io
import logging
import signal
import sys
import threading
import warnings
from types import FrameType
from typing import Annotated

import typer

from bgforecast import __version__
from bgforecast.cli.compare import compare, split
from bgforecast.cli.explore import explore
from bgforecast.cli.export import export
from bgforecast.cli.inspect import inspect
from bgforecast.cli.predict import predict
from bgforecast.cli.pretrain import pretrain
from bgforecast.cli.recommend import recommend
from bgforecast.cli.replay import replay
from bgforecast.cli.simulate import simulate
from bgforecast.cli.startup import own_process
from bgforecast.cli.train import evaluate, train
from bgforecast.cli.tune import study, tune
from bgforecast.cli.ui import ui
from bgforecast.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    inspect,
    simulate,
    train,
    tune,
    study,
    pretrain,
    evaluate,
    split,
    compare,
    predict,
    recommend,
    replay,
    explore,
    export,
    ui,
):
    app.command()(command)


def _show_version(asked: bool) -> None:
    if asked:
        typer.echo(f"bgforecast {__version__}")
        raise typer.Exit


class _Terminal(logging.Handler):
    """Shows what the library logs on standard error, which leaves standard output to results."""

    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        typer.echo(prefix + record.getMessage(), err=True)


_TERMINAL = _Terminal()


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Train, tune and compare blood-glucose forecasters and carb and bolus recommenders.

    Research software, not a medical device.
    """
    library = logging.getLogger("bgforecast")
    library.setLevel(logging.INFO)
    library.addHandler(_TERMINAL)


def main() -> None:
    """Exit status: 2 for bad input, 1 for a failing disk, 130 when interrupted."""
    _never_fail_to_print()
    signal.signal(signal.SIGTERM, _interrupt)
    sys.unraisablehook = _interrupt_again
    warnings.formatwarning = lambda message, *_, **__: f"Warning: {message}\n"
    try:
        with own_process():
            app()
    except InputError as error:
        typer.echo(f"Error: {error}", err=True)
        sys.exit(2)
    except OSError as error:
        place = f" ({error.filename})" if error.filename else ""
        advice = "Check the disk's space and permissions, and that no other program has the file open."
        typer.echo(f"Error: {error.strerror or error}{place}. {advice}", err=True)
        sys.exit(1)


def _never_fail_to_print() -> None:
    """On Windows, redirected output has a code page that lacks many letters and signs."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")


def _interrupt(number: int, frame: FrameType | None) -> None:
    """A scheduler's polite kill ends a run as Ctrl-C does."""
    raise KeyboardInterrupt


def _interrupt_again(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python drops a Ctrl-C that lands in a finalizer, and the run would go on."""
    if unraisable.exc_type is KeyboardInterrupt:
        threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
    else:
        sys.__unraisablehook__(unraisable)
