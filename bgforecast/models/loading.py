"""Opening a saved model of either kind."""

from pathlib import Path

from bgforecast.errors import InputError
from bgforecast.models.forecaster import Forecaster
from bgforecast.models.recommender import Recommender
from bgforecast.models.storage import MANIFEST, damaged, read_model


def load(folder: str | Path) -> Forecaster | Recommender:
    """The Forecaster or Recommender saved in `folder`. Loading runs no code from its files."""
    manifest, tensors = read_model(Path(folder))
    kinds: dict[str, type[Forecaster | Recommender]] = {"forecaster": Forecaster, "recommender": Recommender}
    try:
        return kinds[manifest["kind"]].restore(manifest, tensors)
    except (InputError, ValueError, KeyError, TypeError, IndexError, RuntimeError):
        raise damaged(Path(folder), f"{MANIFEST} does not describe its weights") from None
