"""Doses typed by hand, whose kind is told by a word or a brand."""

import polars as pl

from bgforecast.readers.part import Part

_RAPID = (
    r"(?i)fast|rapid|r[áa]pid|short|bolus|schnell|kurz|snel|humalog|novolog|fiasp|lyumjev|apidra|admelog|lispro|aspart"
    r"|glulisin"
)
_LONG = (
    r"(?i)long|lang|slow|basal|lent[ae]|depot|intermediate|nph|lantus|levemir|tresiba|toujeo|basaglar|semglee|glargin"
    r"|detemir|degludec"
)


def add_injections(part: Part, time: pl.Series, units: pl.Series, words: pl.Series | None) -> None:
    """Add each dose as the kind that its words name. Premixed insulin and unknown words stay untyped."""
    if words is None:
        part.add_untyped_insulin(time, units)
        return
    rapid, long, mixed = (words.str.contains(word).fill_null(False) for word in (_RAPID, _LONG, r"(?i)mix|[0-9]/[0-9]"))
    for kind, rows in (("bolus", rapid & ~long & ~mixed), ("long_acting", long & ~rapid & ~mixed)):
        part.add(kind, time.filter(rows), units.filter(rows))
    untyped = (rapid == long) | mixed
    part.add_untyped_insulin(time.filter(untyped), units.filter(untyped))
