"""Files become a Cohort. Importing this package is cheap: the readers load when `read` is called."""

from os import PathLike
from typing import TYPE_CHECKING, Any

from bgforecast.readers.ahead import read_ahead
from bgforecast.readers.registry import FORMATS, register_format

if TYPE_CHECKING:
    from bgforecast.cohort import Cohort

__all__ = ["FORMATS", "read", "register_format"]


def read(path: str | PathLike[str], **options: Any) -> "Cohort":
    """Read a device's export, a research data set or any table. The format is detected.

    Whatever was repaired, dropped or doubted is listed in the cohort's `warnings`, so read them the first time.

    Args:
        path: A file, a zip or a folder.
        **options: The `read.*` settings, which settle what a file cannot tell about itself. docs/data.md lists them
            all. The usual ones are `unit` ("mg/dL" or "mmol/L"), `dayfirst` (whether 03/04/2024 is 3 April),
            `timezone` (such as "Europe/Berlin"), `insulin` ("rapid" or "long", for doses that name no kind) and
            `columns` (which column of a table holds what, as a dict or the path of a YAML file).

    Returns:
        The people's readings in mg/dL, and their insulin in U or U/h and carbs in g, on their local wall clock.

    Raises:
        InputError: The data is missing, damaged, ambiguous or over a limit. The message says what would settle it.

    Example:
        >>> cohort = bgforecast.read("export.csv", dayfirst=True)
        >>> cohort.readings.select("subject", "time", "glucose")
        >>> bgforecast.read("pump.csv", columns={"time": "Stamp", "basal": {"column": "Given", "unit": "U/row"}})
    """
    cohort = read_ahead(path, options)
    if cohort is not None:
        return cohort
    from bgforecast.readers.detect import read_path
    from bgforecast.readers.options import parse_options

    return read_path(path, parse_options(options))
