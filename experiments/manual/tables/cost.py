"""The tables of the benchmarks `peer`, `scale` and `scale_large`."""

from experiments.manual.figures import like, listed, table
from experiments.manual.summaries import load

_ROUTES = {
    "hybrid_one_epoch": "`hybrid` for one epoch, without `adaptive`, with its bands",
    "small_hybrid": "`hybrid` with one network and no bands, for one epoch of every sixth window, on few inputs",
    "linear": "`linear`",
    "small_linear": "`linear` on few inputs",
    "linear_on_peer_inputs": "`linear` on glucose, boluses, carbs and the clock alone",
}


def peer() -> str:
    """The few inputs are an hour of glucose, boluses and carbs, and the groups `clock`, `trend` and `pattern`."""
    measured = load("peer")
    nhits = measured.nhits
    title = f"NeuralForecast {nhits.version} NHITS, {like('0,000', nhits.steps)} steps of 512 windows"
    rows = [[title, listed("0.000", nhits.test.values()), "", like("0.0", nhits.total_s), ""]]
    for name, description in _ROUTES.items():
        route = measured.routes[name]
        title = f"{description} (chosen)" if name == measured.chosen else description
        ratios = listed("0.000", route.test.values())
        matches = "yes" if route.matches.test else "no"
        rows.append([title, ratios, matches, like("0.0", route.total_s), f"1/{like('0', route.times_faster)}"])
    head = ["from scratch", "ratio to persistence", "as good at all three", "seconds", "share of NHITS's time"]
    return table(head, rows)


def scale(*names: str) -> str:
    """A row for each of the named benchmarks; left out, `scale` and `scale_large`."""
    rows = []
    for name in names or ("scale", "scale_large"):
        run = load(name)
        figures = (run.readings / 1e6, run.peak_gb, run.cpu_s / 60)
        rows.append([f"{run.people:,}", *(like("0.0", figure) for figure in figures)])
    return table(["people", "million readings", "peak GB", "CPU minutes"], rows)
