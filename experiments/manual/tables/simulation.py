"""The tables of the benchmarks `simulator` and `whatif`."""

from experiments.manual.figures import like, table
from experiments.manual.summaries import load


def tidy_cohort() -> str:
    lines = (
        ("glucose", "glucose, mg/dL", "0"),
        ("in_range", "time in 70–180 mg/dL", "0%"),
        ("lows_per_week", "runs of at least 15 minutes below 70, per week", "0.0"),
        ("persistence_rmse_30", "persistence RMSE at 30 minutes, mg/dL", "0.0"),
    )
    rows = []
    for name, title, form in lines:
        people = load("simulator").tidy[name]
        rows.append([title, like(form, people.mean), f"{like(form, people.least)}–{like(form, people.most)}"])
    return table(["per person", "mean", "range"], rows)


def planned_effects() -> str:
    rows = []
    for speed, title in ((0.5, "half"), (1.0, "published"), (2.0, "double")):
        row = [title]
        for ratios in load("whatif")[f"insulin_speed_{speed}"].values():
            least, most = (like("0.00", ratio) for ratio in ratios.range)
            row += [f"{like('0.00', ratios.median)} ({least}–{most})", like("0.00", ratios.at_usual_mealtimes)]
        rows.append(row)
    return table(["insulin's speed", "insulin", "at mealtimes", "carbs", "at mealtimes"], rows)
