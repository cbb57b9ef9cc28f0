"""Reading data in a second process, while a command spends its first seconds importing PyTorch."""

import gc
import os
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bgforecast.errors import InputError
from bgforecast.processes import PIPE_ERRORS, Child, Parent

if TYPE_CHECKING:
    from bgforecast.cohort import Cohort

# For each path that is being read, the options and the process that reads it.
_under_way: dict[Path, tuple[dict[str, Any], Child]] = {}


@contextmanager
def reading_ahead(path: str | PathLike[str], options: dict[str, Any]) -> Iterator[None]:
    """Start to read `path`. Within the block, the first `read` of it with these options gets that result.

    The second process knows only the shipped formats and those of plugins.
    """
    try:
        child = Child(__name__, {})
    except OSError:
        yield
        return
    with closing(child):
        with suppress(*PIPE_ERRORS):
            child.send((path, options))
        _under_way[Path(path)] = (options, child)
        try:
            yield
        finally:
            _under_way.pop(Path(path), None)


def read_ahead(path: str | PathLike[str], options: dict[str, Any]) -> "Cohort | None":
    """What was read ahead, once it is there. None if nothing was, or if its process failed."""
    if Path(path) not in _under_way:
        return None
    its_options, child = _under_way.pop(Path(path))
    if its_options != options:
        child.kill()
        return None
    try:
        outcome = child.receive()
    except PIPE_ERRORS:
        return None
    finally:
        child.kill()
    if isinstance(outcome, InputError):
        raise outcome
    return outcome


def serve(parent: Parent) -> None:
    """The second process of `reading_ahead`."""
    # Most of its short life is imports, which leave nothing to collect.
    gc.disable()
    from bgforecast.readers.detect import read_path
    from bgforecast.readers.options import parse_options

    gc.freeze()
    gc.enable()
    path, options = parent.receive()
    try:
        parent.send(read_path(path, parse_options(options)))
    except InputError as error:
        parent.send(error)
    except Exception:
        # The parent reads it again, and shows the fault with its traceback.
        parent.send(None)
    os._exit(0)
