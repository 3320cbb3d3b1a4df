"""A consistent copy of a study's database, taken without writing to its folder."""

import shutil
import sqlite3
import tempfile
from contextlib import closing
from pathlib import Path

from raybo.study.storage import DATABASE, image_of

_ATTEMPTS = 20
_LOG, _INDEX = f"{DATABASE}-wal", f"{DATABASE}-shm"


def snapshot(folder: Path) -> bytes:
    """The study as it is now, whether it is running, closed, or was left by a crash."""
    try:
        _check_folder(folder)
        for _ in range(_ATTEMPTS):
            if (image := _attempt(folder)) is not None:
                return image
    except (sqlite3.Error, OSError) as error:
        raise ValueError(f"storage: can't read {folder / DATABASE}: {error}") from error
    raise ValueError(f"storage: {folder} kept changing while it was read; try again")


def _check_folder(folder: Path) -> None:
    if folder.is_file():
        mend = f"; pass {folder.parent}" if folder.name == DATABASE else ""
        raise ValueError(f"storage: expected a study's folder, but {folder} is a file{mend}")
    if not folder.is_dir():
        raise ValueError(f"storage: there is no study at {folder}: the folder does not exist")
    if not (folder / DATABASE).is_file():
        inside = sorted(str(path.parent) for path in folder.glob(f"*/{DATABASE}"))
        mend = f"; did you mean {inside[-1]}?" if inside else ""
        raise ValueError(f"storage: there is no study at {folder}: it has no {DATABASE}{mend}")
    if not (folder / DATABASE).stat().st_size:
        raise ValueError(f"storage: there is no study at {folder}: its {DATABASE} is empty")


def _attempt(folder: Path) -> bytes | None:
    """None if a writer came or went in the meantime."""
    before = _stamps(folder)
    try:
        if _LOG in before and _INDEX in before:
            return _read(folder, "mode=ro")
        # Nothing has it open, and even a reader that locked it would leave those two files.
        if _LOG in before and before[_LOG][0]:
            with tempfile.TemporaryDirectory() as copy:
                for name in (DATABASE, _LOG):
                    shutil.copyfile(folder / name, Path(copy, name))
                image = _read(Path(copy), "mode=rw")
        else:
            image = _read(folder, "immutable=1")
    except (sqlite3.Error, OSError):
        if _stamps(folder) == before:
            raise
        return None
    return image if _stamps(folder) == before else None


def _stamps(folder: Path) -> dict[str, tuple[int, int]]:
    """The size and time of each of SQLite's files that exists."""
    stamps = {}
    for name in (DATABASE, _LOG, _INDEX):
        try:
            status = (folder / name).stat()
        except FileNotFoundError:
            continue
        stamps[name] = status.st_size, status.st_mtime_ns
    return stamps


def _read(folder: Path, how: str) -> bytes:
    with closing(sqlite3.connect(f"{(folder / DATABASE).as_uri()}?{how}", uri=True)) as database:
        return image_of(database)
