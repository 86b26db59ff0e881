"""Replacing a folder's files so that a run which is killed half way can be made whole by the next.

A run writes to `new/` in a hidden folder, moves the earlier files to `old/` there, and then moves the new
ones into place, the manifest first. So while the manifest is still in `new/`, recovery puts the old files
back; once it has arrived, recovery brings in the rest.
"""

import hashlib
import json
import os
import re
import shutil
import sys
import time
import uuid
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path, PurePosixPath

MANIFEST = ".rbsm-files.json"  # the hash of each file that we wrote
PATIENCE = 120.0  # seconds to wait while another run writes
_STAGE = re.compile(r"\.rbsm-([0-9a-f]{8})[0-9a-f]{4}")  # with the id of its process
_MARKS = ("summary.json", "model.toml")  # they leave first and arrive last, so each marks a whole folder


@contextmanager
def exclusive(out: Path) -> Iterator[None]:
    """Keep other runs from writing to `out`, after recovering from any that was killed there."""
    for above in out.parents:  # where a run stages a folder that does not exist yet
        recover(above, patience=0)
    while True:
        place = nearest_existing(out)
        with _lock(place, PATIENCE) as locked:
            if nearest_existing(out) == place:  # or else another run made the folder meanwhile
                _recover(place, locked)
                yield
                return


def recover(folder: Path, patience: float = PATIENCE) -> None:
    """Make a folder whole before it is read, if a run was killed in it and we may write there."""
    with suppress(OSError):
        if _stages(folder):
            with _lock(folder, patience) as locked:
                _recover(folder, locked)


@contextmanager
def staged(out: Path, earlier: Collection[str], names: Collection[str]) -> Iterator[Path]:
    """A folder to fill with `names` and the manifest, which then take the place of the `earlier` files."""
    stage = nearest_existing(out) / f".rbsm-{os.getpid():08x}{uuid.uuid4().hex[:4]}"
    new, old = stage / "new", stage / "old"
    try:
        new.mkdir(parents=True)
        yield new
        if out.exists():
            leaving = [name for name in [*_marks_last(earlier)[::-1], MANIFEST] if (out / name).exists()]
            arriving = [MANIFEST, *_marks_last(names)]
            _move_all([*_moves(leaving, out, old), *_moves(arriving, new, out)])
        else:
            _move_all([(new, out)])
    finally:
        if not (new / MANIFEST).exists() or not _files(old):  # never discard files that failed to go back
            _clear(stage, out, [*earlier, *names])


def manifest(out: Path) -> dict[str, str]:
    try:
        hashes = json.loads((out / MANIFEST).read_bytes())["sha256"]
        return {name: digest for name, digest in hashes.items() if is_inside(name)}
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError, AttributeError):
        return {}  # so no file counts as ours


def is_inside(name: str) -> bool:
    parts = name.replace("\\", "/").split("/")
    return not Path(name).drive and "\0" not in name and not {"", ".", ".."} & set(parts)


def nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.parents) if place.exists())


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def _lock(folder: Path, patience: float) -> Iterator[bool]:
    """Whether the system can lock this folder. It lifts the lock when the process ends, in whatever way."""
    if sys.platform == "win32" or not folder.is_dir() or not os.access(folder, os.R_OK):
        yield False
        return
    import fcntl

    handle, deadline, locked = os.open(folder, os.O_RDONLY), time.monotonic() + patience, None
    try:
        while locked is None:
            try:
                fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                locked = True
            except BlockingIOError:
                if time.monotonic() >= deadline:
                    raise TimeoutError("another run is still writing there") from None
                time.sleep(0.02)
            except OSError:  # some network drives have no locks
                locked = False
        yield locked
    finally:
        os.close(handle)


def _stages(folder: Path) -> list[Path]:
    found = folder.glob(".rbsm-*")
    return [path for path in found if _STAGE.fullmatch(path.name) and path.is_dir() and not path.is_symlink()]


def _recover(folder: Path, locked: bool) -> None:
    for stage in _stages(folder):
        if not os.access(stage, os.W_OK):  # another user's
            continue
        if not locked:
            from psutil import pid_exists

            if (process := int(stage.name[6:14], 16)) < 2**31 and pid_exists(process):
                raise TimeoutError("another run is still writing there")
        new, old = stage / "new", stage / "old"
        touched = [*_files(old), *_files(new)]
        if (new / MANIFEST).exists():
            source, names = old, _files(old)
        else:
            hashes = manifest(folder)
            source, names = new, [name for name in _files(new) if hashes.get(name) == digest(new / name)]
        absent = [name for name in _marks_last(names) if not os.path.lexists(folder / name)]
        _move_all(_moves(absent, source, folder))
        _clear(stage, folder, touched)


def _files(folder: Path) -> list[str]:
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def _marks_last(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: (PurePosixPath(name).name in _MARKS, name == _MARKS[0]))


def _moves(names: Iterable[str], source: Path, target: Path) -> list[tuple[Path, Path]]:
    return [(source / name, target / name) for name in names]


def _move_all(moves: list[tuple[Path, Path]]) -> None:
    begun = []
    try:
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, target))
            source.rename(target)
    except BaseException:  # Ctrl-C too
        for source, target in reversed(begun):
            if not source.exists():
                target.rename(source)
        raise


def _clear(stage: Path, out: Path, names: Iterable[str]) -> None:
    """Remove the folders that the moves left empty, and then the hidden one."""
    for name in names:
        for folder in PurePosixPath(name).parents[:-1]:
            with suppress(OSError):
                (out / folder).rmdir()  # only if it is empty
    shutil.rmtree(stage, ignore_errors=True)
