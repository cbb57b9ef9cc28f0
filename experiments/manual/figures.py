"""Measured values as the text of the manual: a figure in a sentence, a table, and the line that names their source."""

import re
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

from bgforecast.errors import InputError
from bgforecast.reports.numbers import count, number
from experiments.manual.summaries import load

_NUMBER = r"[+−]?\d+(?:,\d{3})*(?:\.\d+)?%?"
# Such as 18.41, +1.6%, 1.07 ± 0.04, −0.21 [−0.27, −0.15] and p < 0.001.
FIGURE = rf"(?:p [=<] )?{_NUMBER}(?: ± {_NUMBER})?(?: \[{_NUMBER}, {_NUMBER}\])?"


def like(example: str, value: Any) -> str:
    """`value`, written with the decimals, sign, percent sign, standard error and interval that `example` has.

    A mapping gives its `mean`; its `error` after a ±; its `low` and `high` in brackets; or its `p` after "p =".
    """
    first = re.findall(_NUMBER, example)[0]
    digits = len(first.rstrip("%").partition(".")[2])
    scale = 100 if first.endswith("%") else 1
    unit = "%" if first.endswith("%") else ""
    is_signed = first.startswith(("+", "−"))

    def write(key: str, signed: bool = False) -> str:
        return number(scale * _field(value, key), digits, signed) + unit

    if example.startswith("p"):
        least = 10**-digits
        return f"p < {number(least, digits)}" if _field(value, "p") < least else f"p = {write('p')}"
    text = write("mean", is_signed)
    if "±" in example:
        text += f" ± {write('error')}"
    if "[" in example:
        text += f" [{write('low', is_signed)}, {write('high', is_signed)}]"
    return text


def _field(value: Any, key: str) -> float:
    if isinstance(value, Mapping):
        value = value[key]
    elif key not in ("mean", "p"):
        raise InputError(f"a plain number has no '{key}'")
    if not isinstance(value, Real):
        raise InputError(f"{value!r} is not a number")
    return value


def listed(example: str, values: Iterable[Any]) -> str:
    """Several values in one cell, each written like `example`."""
    return ", ".join(like(example, value) for value in values)


def table(head: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table of texts."""
    lines = [_line(head), "|" + "---|" * len(head)]
    for row in rows:
        if len(row) != len(head):
            raise InputError(f"the row {list(row)} does not have {len(head)} cells")
        lines.append(_line(row))
    return "\n".join(lines)


def _line(cells: Sequence[str]) -> str:
    return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def source(*names: str) -> str:
    """A line for each summary, with its command, commit and hardware."""
    return "<br>\n".join(_source(name) for name in names)


def _source(name: str) -> str:
    about = load(name).about
    changes = " with uncommitted changes" if about.modified else ""
    machine = f"{count(about.hardware.cores, 'core')} of {about.hardware.processor}"
    return f"<sub>Measured by `{about.command}` at commit {about.commit}{changes}, on {machine}.</sub>"
