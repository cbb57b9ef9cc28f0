"""Training code asks for its fits instead of running them, so that those of many models can run side by side.

A `Training` is a generator. It yields the fits that it needs next, goes on once they are done, and returns its result.
"""

from collections.abc import Generator, Iterable
from typing import TypeVar

from bgforecast.config.sections import TrainerSettings
from bgforecast.tasks.fitting import FitRequest, fit_alone
from bgforecast.tasks.side_by_side.stack import stackable_groups
from bgforecast.tasks.side_by_side.training import fit_side_by_side

Result = TypeVar("Result")
Training = Generator[list[FitRequest], None, Result]


def carry_out(training: Training[Result]) -> Result:
    """Run every fit that `training` asks for, and return its result."""
    while True:
        try:
            requests = next(training)
        except StopIteration as end:
            result: Result = end.value
            return result
        unfinished = [request for request in requests if not request.load_finished()]
        for group in stackable_groups(unfinished):
            if len(group) > 1:
                fit_side_by_side(group)
            else:
                fit_alone(group[0])


def each_of(trainings: Iterable[Training[Result]], settings: TrainerSettings) -> Training[list[Result]]:
    """The results of independent trainings. They run in turn, or with `side_by_side` ask for their fits together."""
    if settings.side_by_side:
        return (yield from _together(trainings))
    results = []
    for training in trainings:
        results.append((yield from training))
    return results


def _together(trainings: Iterable[Training[Result]]) -> Training[list[Result]]:
    running = dict(enumerate(trainings))
    results: dict[int, Result] = {}
    while running:
        requests = []
        for place, training in list(running.items()):
            try:
                requests += next(training)
            except StopIteration as end:
                results[place] = end.value
                del running[place]
        yield requests
    return [results[place] for place in sorted(results)]
