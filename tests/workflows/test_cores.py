"""The load is made up here, so that no test depends on the machine's."""

import ctypes
import os
import sys
import threading
import time

import pytest
import torch  # noqa: F401  (it loads OpenMP)

from bgforecast.workflows import cores

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux builds use GNU OpenMP")


def names():
    return {thread.name for thread in threading.enumerate()}


def tasks():
    return set(os.listdir("/proc/self/task"))  # noqa: PTH208


@pytest.fixture(autouse=True)
def no_own_choices(monkeypatch):
    for name in (*cores._OWN_CHOICES, "OMP_NUM_THREADS"):
        monkeypatch.delenv(name, raising=False)


def teams_held(monkeypatch, cpus, threads, loads):
    """Whether a spare team is kept after each interval, in which other programs use `loads` cores."""
    held = []
    totals = iter([sum(loads[:second]) for second in range(len(loads) + 1)])
    clock = iter(range(len(loads) + 1))

    class Intervals:
        def wait(self, _):
            held.append("spare OpenMP team" in names())
            return len(held) > len(loads)

    monkeypatch.setenv("OMP_NUM_THREADS", str(threads))
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(cpus)))
    monkeypatch.setattr(cores, "_usage", lambda _: cores._Usage(next(clock), next(totals)))
    cores._watch(Intervals())
    assert "spare OpenMP team" not in names()
    return held[1:]


def test_threads_give_way_only_while_another_program_holds_a_core(monkeypatch):
    assert teams_held(monkeypatch, 2, 2, [0.0, 1.0, 0.9, 0.1, 0.6]) == [False, True, True, False, True]


def test_a_program_on_cores_that_are_not_needed_changes_nothing(monkeypatch):
    assert teams_held(monkeypatch, 4, 2, [1.0, 2.0, 3.0]) == [False, False, True]


def test_one_thread_has_nobody_to_wait_for(monkeypatch):
    assert teams_held(monkeypatch, 2, 1, [1.0]) == []


def test_a_spare_team_is_openmps_own_and_leaves_no_thread_and_no_setting():
    library = min(cores._gnu_openmp_libraries())
    most_threads = ctypes.CDLL(library).omp_get_max_threads()
    before = tasks()
    with cores._spare_team(library, 3):
        team = tasks() - before
    assert len(team) == 3
    for _ in range(3000):
        if not team & tasks():
            break
        time.sleep(0.01)
    assert not team & tasks()
    assert ctypes.CDLL(library).omp_get_max_threads() == most_threads


def test_others_are_all_that_ran_on_our_cpus_less_ourselves(monkeypatch):
    stat = "cpu  9 9 9 9\ncpu0 100 20 30 5000 7\ncpu1 999 0 0 0 0\ncpu10 200 0 50 5000 7\nintr 5 5 5 5\n"
    monkeypatch.setattr(cores.Path, "read_text", lambda _: stat)
    monkeypatch.setattr(os, "sysconf", lambda _: 100)
    monkeypatch.setattr(time, "process_time", lambda: 1.5)
    assert cores._usage({0, 10}).others_cpu_s == 2.5


def test_the_watcher_starts_once_and_ends_with_its_block(monkeypatch):
    watched = []
    monkeypatch.setattr(cores, "_watch", lambda ended: watched.append(ended.wait()))
    environment = dict(os.environ)
    with pytest.raises(KeyboardInterrupt), cores.sharing_cores(), cores.sharing_cores():
        raise KeyboardInterrupt
    assert watched == [True]
    assert dict(os.environ) == environment


def test_a_users_own_wait_policy_wins(monkeypatch):
    watched = []
    monkeypatch.setattr(cores, "_watch", watched.append)
    monkeypatch.setenv("OMP_WAIT_POLICY", "ACTIVE")
    with cores.sharing_cores():
        pass
    assert watched == []
