"""Opening an Optuna study, so that two searches at once, or a kill, leave the store whole."""

import hashlib
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import optuna
from filelock import FileLock, Timeout
from optuna.exceptions import OptunaError, StorageInternalError
from optuna.storages import RDBStorage
from sqlalchemy import NullPool, create_engine, func, select
from sqlalchemy.exc import SQLAlchemyError

from bgforecast.errors import InputError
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

_log = logging.getLogger(__name__)

DEFAULT_STORAGE = "sqlite:///mlruns/optuna.db"
_WAITING = "The same search is running elsewhere. Waiting for it."


@contextmanager
def open_study(
    url: str | None, name: str, earlier_name: str | None = None
) -> Iterator[tuple[optuna.Study, RDBStorage]]:
    """The study `earlier_name` if it is stored, or else `name`, made if need be.

    One driver has it at a time; another waits.
    """
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    url = url or DEFAULT_STORAGE
    with ExitStack() as held:
        try:
            storage = _open_storage(url)
            held.callback(storage.engine.dispose)
            if earlier_name is not None and _has_results(storage, earlier_name):
                name = earlier_name
            held.enter_context(_server_lock(url, name) if url.startswith("postgresql") else _file_lock(url, name))
            study = _resumable_study(storage, name)
        except Exception as error:
            raise InputError(
                f"The Optuna storage {without_password(url)} cannot be reached or opened ({safe_cause(error, url)}). "
                "Give tune.storage a database URL such as sqlite:///search.db."
            ) from None
        try:
            yield study, storage
        except (StorageInternalError, SQLAlchemyError) as error:
            raise InputError(
                f"The Optuna storage {without_password(url)} failed ({type(error).__name__}). Check its disk or "
                "server; the same command then resumes the search."
            ) from None
        except OptunaError as error:
            raise InputError(
                f"Optuna refused a trial's result ({type(error).__name__}), as it does when another command drives "
                "the same search. Let that one finish; the same command then resumes the search."
            ) from None


def _open_storage(url: str) -> RDBStorage:
    database = sqlite_path(url)
    if database is None:
        if is_database_server(url):
            try_connection(url)
        with FileLock(_locks_folder(url) / "store"):
            return RDBStorage(url, engine_kwargs={"pool_pre_ping": True})
    with FileLock(_locks_folder(url) / "store"):
        if not database.exists():
            create_sqlite(database, _make_tables)
        options = {"connect_args": {"timeout": SQLITE_TIMEOUT_S}}
        return RDBStorage(sqlite_url(database, like=url), engine_kwargs=options)


def _make_tables(url: str) -> None:
    storage = RDBStorage(url)
    storage.remove_session()
    storage.engine.dispose()


def _has_results(storage: RDBStorage, name: str) -> bool:
    try:
        study = optuna.load_study(study_name=name, storage=storage)
    except KeyError:
        return False
    return any(trial.state != optuna.trial.TrialState.FAIL for trial in study.trials)


def _resumable_study(storage: RDBStorage, name: str) -> optuna.Study:
    study = optuna.create_study(storage=storage, study_name=name, direction="minimize", load_if_exists=True)
    if {trial.state for trial in study.trials} != {optuna.trial.TrialState.FAIL}:
        return study
    # There is nothing to resume, and the cause may have been mended.
    optuna.delete_study(study_name=name, storage=storage)
    return optuna.create_study(storage=storage, study_name=name, direction="minimize")


def _locks_folder(url: str) -> Path:
    database = sqlite_path(url)
    folder = database.with_name(f"{database.name}.locks") if database else Path("mlruns/optuna.locks")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@contextmanager
def _file_lock(url: str, name: str) -> Iterator[None]:
    lock = FileLock(_locks_folder(url) / name)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        _log.info(_WAITING)
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def _server_lock(url: str, name: str) -> Iterator[None]:
    """PostgreSQL's advisory lock is seen from every machine, and is freed when its connection ends, also by a kill."""
    key = int.from_bytes(hashlib.sha256(name.encode()).digest()[:8], signed=True)
    with create_engine(url, poolclass=NullPool, isolation_level="AUTOCOMMIT").connect() as connection:
        if not connection.scalar(select(func.pg_try_advisory_lock(key))):
            _log.info(_WAITING)
            connection.execute(select(func.pg_advisory_lock(key)))
        yield
