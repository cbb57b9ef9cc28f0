"""The output folder: marked as simulated, and never at the cost of a file that someone else put there."""

import hashlib
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from bgforecast.errors import InputError

MARKER = "SIMULATED.txt"
_HEADING = "Simulated data from bgforecast. It describes no real person."


@contextmanager
def replacing(out: Path, command: str) -> Iterator[Path]:
    """A draft folder whose files take the place of the earlier simulation's in `out` once all are written."""
    try:
        if out.exists() and not out.is_dir():
            raise InputError(f"{out} is a file, and a simulation is a folder of files. Give a new or empty folder.")
        out.mkdir(parents=True, exist_ok=True)
        earlier = _earlier_files(out)
        with TemporaryDirectory(prefix=".draft-", dir=out) as name:
            draft = Path(name)
            yield draft
            written = _files(draft)
            for path in written:
                _check_free(out, path, earlier)
            listing = "".join(f"{_digest(draft / path)}  {path.as_posix()}\n" for path in written)
            text = f"{_HEADING}\n\n{command}\n\nA later simulation replaces only these files (SHA-256):\n{listing}"
            for path in earlier:
                _remove(out, path)
            # The marker goes first, so that simulated files never lie there without it.
            (out / MARKER).write_text(text, encoding="utf-8")
            for path in written:
                (out / path).parent.mkdir(parents=True, exist_ok=True)
                (draft / path).replace(out / path)
    except OSError as error:
        raise InputError(f"Cannot write to {out}: {error.strerror}. Choose another folder.") from None


def _earlier_files(out: Path) -> set[Path]:
    """The files of the simulation that is in `out`, if there is one."""
    marker = out / MARKER
    text = marker.read_text(encoding="utf-8", errors="replace") if marker.is_file() and not marker.is_symlink() else ""
    if not text.startswith(_HEADING):
        # The marker would make readers take whatever else is here for simulated too.
        if any(not path.name.startswith(".") for path in out.iterdir()):
            raise InputError(f"{out} holds files that are not a simulation's. Give a new or empty folder.")
        return set()
    listed = {Path(name): digest for digest, name in re.findall(r"^([0-9a-f]{64})  (.+)$", text, re.MULTILINE)}
    earlier = {path for path in _files(out) if path in listed}
    for path in sorted(earlier):
        if _digest(out / path) != listed[path]:
            raise InputError(f"{out / path} was changed after it was simulated. Move it away, or give a new folder.")
    return earlier


def _check_free(out: Path, path: Path, earlier: set[Path]) -> None:
    for part in (path, *path.parents[:-1]):
        ours = part in earlier or (part != path and (out / part).is_dir() and not (out / part).is_symlink())
        if os.path.lexists(out / part) and not ours:
            raise InputError(f"{out / part} is in the way, and was not simulated. Move it away, or give a new folder.")


def _remove(out: Path, path: Path) -> None:
    """Delete a file, and the folders that this leaves empty: they would look like another layout to a reader."""
    (out / path).unlink()
    for parent in path.parents[:-1]:
        if not any((out / parent).iterdir()):
            (out / parent).rmdir()


def _files(folder: Path) -> list[Path]:
    return sorted(path.relative_to(folder) for path in folder.rglob("*") if path.is_file() and not path.is_symlink())


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
