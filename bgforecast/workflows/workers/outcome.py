"""Running one task, so that its failure is a result like any other."""

import sys
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from bgforecast.errors import InputError


@dataclass(frozen=True)
class Outcome:
    """A `value`, or a `failure`: its cause, fit to be stored."""

    value: Any = None
    failure: str | None = None
    seconds: float = 0.0


WORKER_DIED = Outcome(failure="Its worker died each time it was tried. It may need more memory.")


def attempt(work: Callable[[Any], Any], shared: Any) -> Outcome:
    started = time.perf_counter()
    try:
        return Outcome(work(shared), seconds=time.perf_counter() - started)
    except InputError as error:
        failure = str(error)
    except Exception as error:
        # A library's message may hold a path or a row of data, so it goes to the terminal alone.
        traceback.print_exc(limit=-3, file=sys.stderr)
        failure = f"{type(error).__name__}; the worker's standard error has the details."
    return Outcome(failure=failure, seconds=time.perf_counter() - started)


@contextmanager
def one_thread() -> Iterator[None]:
    """Sums then run in one order, so a result does not depend on where it was computed."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        yield
    finally:
        torch.set_num_threads(before)
