"""The table of the benchmark `side_by_side`."""

from experiments.manual.figures import like, table
from experiments.manual.summaries import load

_CASES = {
    "seeds": "seeds of a GRU with 16 units, for one person",
    "people": "personal LSTMs with 16 units",
    "cells": "cells of a study, each an LSTM with 56 units for one person",
    "recommenders": "personal `corrector` networks",
}


def side_by_side() -> str:
    rows = []
    for name, title in _CASES.items():
        case = load("side_by_side")[name]
        runs = (case.in_turn, case.side_by_side)
        rates = [like("0", run.fits_a_minute) for run in runs]
        errors = [f"{like('0.00', run.rmse)} ± {like('0.00', run.rmse_sd)}" for run in runs]
        rows.append([f"{case.in_turn.fits} {title}", *rates, like("0.0", case.speedup), *errors])
    head = ["fits", "a minute, in turn", "side by side", "times as many", "error, in turn", "side by side"]
    return table(head, rows)
