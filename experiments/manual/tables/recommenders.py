"""The tables of the benchmarks `replay`, `real_meals` and `recommend`."""

from bgforecast.evaluation.replay.advisers import CALCULATORS, HINDSIGHT, NOTHING, OWN
from bgforecast.evaluation.replay.decisions import REFERENCES
from experiments.manual.figures import like, table
from experiments.manual.summaries import Fields, load

_RECOMMENDER = "in-range"
_MOMENTS = {"meal": "before a meal", "high": "above 180", "low": "below 90", "week": "a whole week"}
_OWN_TITLES = {"meal": "own bolus", "high": "own correction", "low": "own treatment, below 70", "week": "own dosing"}
_BODIES = {
    "bergman": "Bergman's minimal model",
    "loop_curves": "Loop's curves",
    "closed_loop": "Loop's curves, with a closed loop",
}
_SCENARIO_UNITS = {"bolus-given-carbs": "U", "bolus": "U", "carbs": "g"}


def harder_cohort() -> str:
    rows = []
    for moment, scores in load("replay").harder.items():
        reference = REFERENCES.get(moment, OWN)
        titles = {OWN: _OWN_TITLES[moment], _RECOMMENDER: "**recommender**"}
        for adviser in dict.fromkeys([reference, _RECOMMENDER, OWN, *CALCULATORS, HINDSIGHT]):
            group = _MOMENTS[moment] if adviser == reference else ""
            rows.append([group, titles.get(adviser, adviser), *_outcomes(scores[adviser], adviser == _RECOMMENDER)])
    head = ["moment", "adviser", "answers", "risk", "change", "goes below 70", "time in range", "time below 70"]
    return table(head, rows)


def _outcomes(scores: Fields, is_recommender: bool) -> list[str]:
    form = "+0.00 [0, 0]" if is_recommender else "+0.00"
    return [
        like("0%", scores.answered) if is_recommender else "",
        like("0.00", scores.risk),
        like(form, scores.change) if scores.change else "",
        like("0%", scores.went_low) if "went_low" in scores else "",
        like("0%", scores.time_in_range),
        like("0.0%", scores.time_below_70),
    ]


def other_people() -> str:
    replay = load("replay")
    tidy = ["the tidy cohort"]
    for moment, reference in REFERENCES.items():
        ours = replay.tidy[moment][_RECOMMENDER]
        tidy.append(_against_reference(ours.risk_change, ours.went_low, replay.tidy[moment][reference].went_low))
    rows = [tidy]
    for body, title in _BODIES.items():
        moments = [replay[body][moment] for moment in REFERENCES]
        rows.append([title, *(_against_reference(at.risk_change, at.low, at.reference_low) for at in moments)])
    head = ["before a meal, against their own bolus", f"above 180, against {NOTHING}", f"below 90, against {NOTHING}"]
    return table(["people", *head], rows)


def _against_reference(risk_change: float, low: float, reference_low: float) -> str:
    return f"{like('+0%', risk_change)}; {like('0%', low)} and {like('0%', reference_low)}"


def real_meals() -> str:
    rows = []
    for name, title in {"less": "over 20% less", "alike": "about the same", "more": "over 20% more"}.items():
        meals = load("real_meals").groups[name]
        followed = [like("0.0%", meals.low), like("0.0%", meals.high)]
        rows.append([title, like("0", meals.len), like("0", meals.glucose), *followed])
    head = ["meals", "glucose before, mg/dL", "below 70 within 4 hours", "above 250 within 4 hours"]
    return table(["it would have given", *head], rows)


def learned() -> str:
    columns = [_learned_column(scenario) for scenario in _SCENARIO_UNITS]
    head = ["AZT1D", *(f"`{scenario}` ({unit})" for scenario, unit in _SCENARIO_UNITS.items())]
    return table(head, [[title, *(column[title] for column in columns)] for title in columns[0]])


def _learned_column(scenario: str) -> dict[str, str]:
    runs = load("recommend")
    corrector = runs.corrector[scenario]
    cells = {"people": like("0", corrector.people)}
    for baseline in ("global_average", "time_of_day", "carb_ratio"):
        cells[baseline.replace("_", " ")] = like("0.00", corrector.rmse[baseline])
    for model in ("lstm", "nbeats"):
        cells[f"`{model}`"] = like("0.00", runs[model][scenario].rmse.best) if scenario in runs[model] else "not run"
    others = [estimate.rmse for name, estimate in corrector.estimates.items() if name != "regression"]
    return cells | {
        "recent ratio": like("0.00", corrector.rmse.recent_ratio),
        "the best of the corrector's other three estimates": like("0.00", min(others)),
        "its regression alone": like("0.00", corrector.estimates.regression.rmse),
        "**`corrector`**": f"**{like('0.00', corrector.rmse.best)}**",
        "`corrector` less the recent ratio, with the 95% interval": like("+0.00 [0, 0]", corrector.less.recent_ratio),
    }
