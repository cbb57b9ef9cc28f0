"""Checks of the `network.*` settings that users give."""

from collections.abc import Iterable

from bgforecast.errors import InputError, unknown


def check_counts(**settings: object) -> None:
    """Each setting is a whole number of at least 1."""
    for name, value in settings.items():
        if not _is_count(value):
            raise InputError(f"network.{name} is {value!r}. Give a whole number of at least 1.")


def check_widths(name: str, value: object) -> None:
    """The setting is a list, perhaps empty, of layer widths."""
    if not isinstance(value, list | tuple) or not all(map(_is_count, value)):
        raise InputError(f"network.{name} is {value!r}. Give a list of layer widths, such as [64, 32], or [] for none.")


def check_fractions(**settings: object) -> None:
    """Each setting is a number in [0, 1)."""
    for name, value in settings.items():
        if isinstance(value, bool) or not isinstance(value, int | float) or not 0 <= value < 1:
            raise InputError(f"network.{name} is {value!r}. Give a number from 0 up to, but not including, 1.")


def check_flags(**settings: object) -> None:
    """Each setting is true or false."""
    for name, value in settings.items():
        if not isinstance(value, bool):
            raise InputError(f"network.{name} is {value!r}. Give true or false.")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    """The setting is one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise unknown(f"network.{name}", str(value), choices)


def _is_count(value: object) -> bool:
    return isinstance(value, int) and not isinstance(value, bool) and value >= 1
