"""Where MLflow runs go. This module is light: MLflow is imported only to open a store."""

import gc
import itertools
import logging
import os
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING

from filelock import FileLock

from bgforecast.errors import InputError
from bgforecast.processes import PIPE_ERRORS, Child, Parent
from bgforecast.workflows.stores.addresses import (
    SQLITE_TIMEOUT_S,
    create_sqlite,
    is_database_server,
    safe_cause,
    sqlite_path,
    sqlite_url,
    try_connection,
    without_password,
)
from bgforecast.workflows.stores.moved import ARTIFACTS, BESIDE_TAG, follow_move, local_path

if TYPE_CHECKING:
    from mlflow import MlflowClient
    from mlflow.entities import Experiment

_log = logging.getLogger(__name__)

_DEFAULT_URI = "sqlite:///mlruns/mlflow.db"
# A lost server costs seconds, not MLflow's minutes of retries. The user's own values win.
_ENVIRONMENT = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "2",
    "MLFLOW_HTTP_REQUEST_BACKOFF_FACTOR": "1",
    "MLFLOW_HTTP_REQUEST_TIMEOUT": "15",
    "MLFLOW_LOGGING_LEVEL": "ERROR",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
}
# Without this tag, MLflow's UI asks what kind of experiment it is, or shows the pages for language models.
_EXPERIMENT_TAGS = {"mlflow.experimentKind": "custom_model_development"}


def tracking_uri(given: str | None = None) -> str:
    """`given`, else MLFLOW_TRACKING_URI, else the store under ./mlruns. A SQLite path is made absolute."""
    uri = given or os.environ.get("MLFLOW_TRACKING_URI") or _DEFAULT_URI
    try:
        database = sqlite_path(uri)
    except Exception as error:
        raise _unusable(uri, error) from None
    return sqlite_url(database, like=uri) if database else uri


def quiet_mlflow() -> None:
    for name, value in _ENVIRONMENT.items():
        os.environ.setdefault(name, value)


def open_client(uri: str) -> "MlflowClient":
    """A client of the store. A missing SQLite store is made, and a moved one mended; a failure is an InputError."""
    quiet_mlflow()
    from mlflow import MlflowClient

    try:
        database = sqlite_path(uri)
        if database is None:
            if is_database_server(uri):
                try_connection(uri)
            return MlflowClient(uri)
        database.parent.mkdir(parents=True, exist_ok=True)
        with FileLock(f"{database}.lock"):
            if not database.exists():
                _create(database)
            follow_move(database)
            return MlflowClient(uri if "?" in uri else f"{uri}?timeout={SQLITE_TIMEOUT_S}")
    except Exception as error:
        raise _unusable(uri, error) from None


@contextmanager
def creating_ahead(given: str | None) -> Iterator[None]:
    """Have a second process make a missing SQLite store, which takes MLflow a second or two of migrations.

    Nothing depends on that process. `open_client` waits for its lock, and makes the store itself if there is none.
    """
    uri = tracking_uri(given)
    database = sqlite_path(uri)
    with ExitStack() as stack:
        with suppress(*PIPE_ERRORS):
            if database is not None and not database.exists():
                stack.enter_context(closing(Child(__name__, {}))).send(uri)
        yield


def serve(parent: Parent) -> None:
    """The second process of `creating_ahead`. Any fault is left for the parent to meet and report."""
    gc.disable()
    with suppress(InputError):
        open_client(parent.receive())
    os._exit(0)


def import_mlflow() -> None:
    """Import now what opening the usual store would import later."""
    quiet_mlflow()
    import_module("mlflow.store.tracking.sqlalchemy_store")


def open_store(uri: str, experiment: str) -> tuple["MlflowClient", str]:
    """A client, and the id of the experiment for new runs, which is made if need be."""
    client = open_client(uri)
    try:
        found = _active_experiment(client, uri, experiment)
    except Exception as error:
        raise _unusable(uri, error) from None
    if is_database_server(uri):
        _check_files_folder(found)
    return client, found.experiment_id


def _unusable(uri: str, error: Exception) -> InputError:
    return InputError(
        f"The MLflow store {without_password(uri)} cannot be reached or opened ({safe_cause(error, uri)}). "
        "Correct MLFLOW_TRACKING_URI or tracking.uri, or run without it: tracking.enabled=false."
    )


def _create(database: Path) -> None:
    from mlflow.store.tracking.sqlalchemy_store import SqlAlchemyStore

    artifacts = (database.parent / ARTIFACTS).as_uri()
    create_sqlite(database, lambda url: SqlAlchemyStore(url, artifacts).engine.dispose())


def _active_experiment(client: "MlflowClient", uri: str, name: str) -> "Experiment":
    """A deleted experiment keeps its name, and restoring it would bring back all its runs. "NAME (2)" follows it."""
    found = _experiment(client, uri, name)
    numbers = itertools.count(2)
    while found.lifecycle_stage == "deleted":
        found = _experiment(client, uri, f"{name} ({next(numbers)})")
    if found.name != name:
        _log.info(f"The MLflow experiment '{name}' was deleted, and stays so. Runs go to '{found.name}'.")
    return found


def _experiment(client: "MlflowClient", uri: str, name: str) -> "Experiment":
    from mlflow.exceptions import MlflowException

    found = client.get_experiment_by_name(name)
    if found is not None:
        return found
    try:
        if database := sqlite_path(uri):
            tags = _EXPERIMENT_TAGS | {BESIDE_TAG: "true"}
            made = client.create_experiment(name, (database.parent / ARTIFACTS).as_uri(), tags)
        else:
            made = client.create_experiment(name, tags=_EXPERIMENT_TAGS)
    except MlflowException:  # another run may have made it just now
        found = client.get_experiment_by_name(name)
        if found is None:
            raise
        return found
    return client.get_experiment(made)


def _check_files_folder(experiment: "Experiment") -> None:
    """A database server holds no files. They go to the folder that was recorded when the experiment was made."""
    folder = local_path(experiment.artifact_location)
    if folder is None or folder.is_dir():
        return
    if not folder.is_relative_to(Path.cwd()):
        raise InputError(
            f"The MLflow experiment '{experiment.name}' keeps its files in {folder}, which is not there: it is on "
            "another machine, or was moved. Make or mount that folder, choose another tracking.experiment, or use an "
            "MLflow server."
        )
    folder.mkdir(parents=True, exist_ok=True)
    _log.warning(
        f"A database holds no files, so those of the MLflow experiment '{experiment.name}' go to {folder}. Other "
        "machines can use the experiment only if they have that folder; an MLflow server has no such limit."
    )
