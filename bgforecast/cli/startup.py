"""A quick start and end. The process is the command's own, so it may do what a library must not do to its host."""

import atexit
import gc
import os
import sys
import weakref
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bgforecast.workflows.cores import sharing_cores

if TYPE_CHECKING:
    from bgforecast.config import Config

# NumPy's idle OpenBLAS threads spin for 2 to the power of this many cycles. Its own choice keeps a core busy for up to
# a tenth of a second after each product of matrices, which is when PyTorch wants it.
_OPENBLAS_SPIN_EXPONENT = "16"


@contextmanager
def own_process() -> Iterator[None]:
    """The whole of a command. Enter it before NumPy is imported."""
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", _OPENBLAS_SPIN_EXPONENT)
    try:
        with sharing_cores():
            yield
    finally:
        _shorten_exit()


def _shorten_exit() -> None:
    """Leave out two slow chores that only free memory. Exit handlers still run, and files are still flushed."""
    # Python would search every object of every library for cycles, several times over.
    atexit.register(gc.freeze)
    # PyTorch would take back the operators that it has registered, one by one.
    for finalizer in list(getattr(weakref.finalize, "_registry", ())):
        _, callback, *_ = finalizer.peek() or (None, None)
        if getattr(callback, "__module__", None) == "torch.library":
            finalizer.atexit = False


@contextmanager
def importing_libraries() -> Iterator[None]:
    """Keep the garbage collector from searching, again and again, the million lasting objects that imports make."""
    if not (_is_starting() and gc.isenabled()):
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def reading_meanwhile(data: str | None, options: dict[str, Any]) -> AbstractContextManager[None]:
    """Have a second core read `data`, if there is one and the imports are still to come."""
    from bgforecast.readers.ahead import reading_ahead
    from bgforecast.readers.registry import all_formats

    # A format may have been registered by the program that called the command, and so in this process alone.
    has_own_formats = any(each.outside_reader for each in all_formats())
    if data is None or has_own_formats or not _can_overlap():
        return nullcontext()
    return reading_ahead(data, options)


@contextmanager
def starting_run(config: "Config") -> Iterator[None]:
    """Import what a run needs, while a second core reads its data and makes its MLflow store."""
    with ExitStack() as helpers:
        with importing_libraries():
            can_overlap = _can_overlap()
            helpers.enter_context(reading_meanwhile(config.data, config.read.model_dump(exclude_defaults=True)))
            from bgforecast.workflows.mlflow_store import creating_ahead, import_mlflow

            # PyTorch takes about as long as the reading, so the second core is free again after it.
            import_module("torch")
            if config.tracking.enabled and can_overlap:
                helpers.enter_context(creating_ahead(config.tracking.uri))
            import_module("bgforecast.workflows.train")
            if config.tracking.enabled:
                import_mlflow()
        yield


def _can_overlap() -> bool:
    return _is_starting() and _cpus() > 1


def _is_starting() -> bool:
    return "torch" not in sys.modules


def _cpus() -> int:
    if sys.platform == "linux":
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
