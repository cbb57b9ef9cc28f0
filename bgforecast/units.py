"""Units and shared limits. Everything stored is mg/dL; other units exist only where glucose is typed or shown."""

from bgforecast.errors import unknown

STEP_MIN = 5  # from one mark of the grid to the next
LOW_MGDL = 70.0  # below this is a low
MGDL_PER_MMOL = 18.016
_MGDL_PER_UNIT = {"mg/dL": 1.0, "mmol/L": MGDL_PER_MMOL}


def unit_name(text: str) -> str:
    """The proper spelling of a unit typed in any case, with or without its slash."""
    typed = text.strip().lower().replace("/", "")
    for name in _MGDL_PER_UNIT:
        if typed in (name.lower().replace("/", ""), name.lower().split("/")[0]):
            return name
    raise unknown("unit", text, _MGDL_PER_UNIT)


def mgdl_per(unit: str) -> float:
    """How many mg/dL one `unit` is."""
    return _MGDL_PER_UNIT[unit_name(unit)]


def show_glucose(mgdl: float, unit: str, digits: int = 0) -> str:
    """A glucose value as text in `unit`; mmol/L gets one more digit."""
    factor = mgdl_per(unit)
    return f"{mgdl / factor:.{digits + (factor > 1)}f}"
