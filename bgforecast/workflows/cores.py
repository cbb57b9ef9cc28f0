"""Sharing the cores with other programs.

Between two operations, the OpenMP threads of PyTorch and LightGBM spin for some milliseconds before they sleep. That is
quickest on a free machine. Beside another program, a thread spins on the very core that its partner is waiting for, and
training takes several times as long.

Using fewer threads would make results depend on the load, and the length of the spin is fixed when OpenMP is loaded.
But GNU OpenMP all but stops spinning while it has more threads than there are CPUs (see GOMP_SPINCOUNT in its manual).
So for as long as the cores are crowded, a spare team of sleeping threads is kept. Only Linux builds use that library.
"""

import ctypes
import os
import re
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

_WATCHER = "shared cores"
_INTERVAL_S = 0.25
# Others may use this much of a core that we want before it counts as crowded. It is well above the counters' noise.
_TOLERATED_CORES = 0.3
# Whoever sets one of these has chosen how threads wait, or where.
_OWN_CHOICES = ("OMP_WAIT_POLICY", "GOMP_SPINCOUNT", "OMP_PROC_BIND", "OMP_PLACES", "GOMP_CPU_AFFINITY")


class _Usage(NamedTuple):
    clock_s: float
    others_cpu_s: float


@contextmanager
def sharing_cores() -> Iterator[None]:
    """Within it, waiting threads give way whenever other programs need the cores. Results are the same either way."""
    is_watched = any(thread.name == _WATCHER for thread in threading.enumerate())
    if sys.platform != "linux" or is_watched or any(name in os.environ for name in _OWN_CHOICES):
        yield
        return
    ended = threading.Event()
    watcher = threading.Thread(target=_watch, args=(ended,), name=_WATCHER, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        ended.set()
        watcher.join()


def _watch(ended: threading.Event) -> None:
    # Without /proc, threads wait as they always do.
    with suppress(OSError), ExitStack() as teams:
        cpus = os.sched_getaffinity(0)
        threads = _threads(len(cpus))
        if threads == 1:
            return
        spare_cores = max(len(cpus) - threads, 0)
        held: set[str] = set()
        before = _usage(cpus)
        while not ended.wait(_INTERVAL_S):
            now = _usage(cpus)
            others_cores = (now.others_cpu_s - before.others_cpu_s) / (now.clock_s - before.clock_s)
            before = now
            if others_cores <= spare_cores + _TOLERATED_CORES:
                teams.close()
                held.clear()
            elif not held:
                held = _gnu_openmp_libraries()
                for library in held:
                    teams.enter_context(_spare_team(library, len(cpus)))


def _threads(cpus: int) -> int:
    """How many threads PyTorch starts with: as many as the user says, or else one for each physical core."""
    import psutil

    chosen = os.environ.get("OMP_NUM_THREADS", "")
    if chosen.isdecimal():
        return int(chosen)
    return min(psutil.cpu_count(logical=False) or cpus, cpus)


def _usage(cpus: set[int]) -> _Usage:
    """The time, and the CPU time that all other processes have had on `cpus` until then."""
    ticks = 0
    for number, *counts in re.findall(r"^cpu(\d+) (\d+) (\d+) (\d+)", Path("/proc/stat").read_text(), re.MULTILINE):
        if int(number) in cpus:
            ticks += sum(map(int, counts))  # user, nice and system
    return _Usage(time.monotonic(), ticks / os.sysconf("SC_CLK_TCK") - time.process_time())


def _gnu_openmp_libraries() -> set[str]:
    """The paths of the copies that are loaded. A wheel may bring its own."""
    # threadpoolctl lists them too, but can deadlock while another thread imports an extension module.
    mapped = os.fsdecode(Path("/proc/self/maps").read_bytes())
    paths = {line[line.index("/") :] for line in mapped.splitlines() if "/libgomp" in line}
    return {path for path in paths if Path(path).name.startswith("libgomp") and Path(path).is_file()}


@contextmanager
def _spare_team(library: str, size: int) -> Iterator[None]:
    """A team lives as long as the thread that started it."""
    openmp = ctypes.CDLL(library)
    started = threading.Event()
    dismissed = threading.Event()

    def lead() -> None:
        try:
            # What `#pragma omp parallel` compiles to. Any function that does nothing serves as the team's work.
            openmp.GOMP_parallel(openmp.omp_get_thread_num, None, size, 0)
        finally:
            started.set()
        dismissed.wait()

    leader = threading.Thread(target=lead, name="spare OpenMP team", daemon=True)
    leader.start()
    try:
        started.wait()
        yield
    finally:
        dismissed.set()
        leader.join()
