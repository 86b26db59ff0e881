"""Writing a folder whole or not at all, without harm to anything that we did not write."""

import hashlib
import json
import os
import shutil
import uuid
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any

from rbsm_opt.core import FORMAT
from rbsm_opt.core.formats import SUFFIXES, encode
from rbsm_opt.errors import InputError

MANIFEST = ".rbsm-files.json"  # the hash of each file that we wrote

Where = str | PathLike[str]


def check_out(out: Where, inputs: Iterable[Where | None] = ()) -> None:
    """Refuse, before the work starts, a folder that `write_folder` would refuse after it."""
    with _explained(out):
        _earlier_files(Path(out), inputs)


def write_folder(out: Where, files: Mapping[str, Any], *, inputs: Iterable[Where | None] = ()) -> None:
    """Write DataFrames (.csv), dictionaries (.json, .toml), text or bytes in place of an earlier run's files.

    Other files in the folder stay. `inputs` are files and folders that must not be touched.
    """
    for name in files:
        if not _is_inside(name):
            raise InputError(
                f"{out}: '{name}' cannot be the name of a file in this folder. Use a plain name."
            )
    with _explained(out):
        earlier = _earlier_files(Path(out), inputs)
        _check_room(Path(out), files, earlier)
        _publish(Path(out).resolve(), files, earlier)


@contextmanager
def _explained(out: Where) -> Iterator[None]:
    if not os.fspath(out):
        raise InputError("The output folder has no name. Give one, such as 'results'.")
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            os.stat(out)  # a loop of links fails here, as an OSError
        yield
    except OSError as error:
        raise _refusal(out, f"cannot be written ({error.strerror or error})") from None


def _refusal(out: Where, cause: str, remedy: str = "Choose another output folder.") -> InputError:
    return InputError(f"{out}: {cause}. {remedy}")


def _earlier_files(out: Path, inputs: Iterable[Where | None]) -> list[str]:
    """The files of an earlier run, once it is clear that they may be replaced."""
    nearest = _nearest_existing(out.resolve())
    if not nearest.is_dir():
        raise _refusal(out, f"{nearest.name} is a file, not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise _refusal(out, "there is no permission to write here")
    if not out.exists():
        return []
    hashes = {name: digest for name, digest in _manifest(out).items() if os.path.lexists(out / name)}
    for source in (Path(source).resolve() for source in inputs if source is not None):
        held = out.resolve() in source.parents and any(
            (out / name).resolve().is_relative_to(source) for name in hashes
        )
        if held or (source.exists() and source.samefile(out)):
            raise _refusal(out, "this folder holds the input, which is never overwritten")
    if not hashes and (foreign := _data_files(out)):
        raise _refusal(out, f"this folder holds {foreign[0].name}, which rbsm did not write")
    for name, digest in hashes.items():
        if not (out / name).is_file() or _digest(out / name) != digest:
            raise _refusal(
                out,
                f"{name} has changed since rbsm wrote it",
                "Move it away, or choose another output folder.",
            )
    return list(hashes)


def _check_room(out: Path, names: Collection[str], earlier: Collection[str]) -> None:
    if "model.toml" in earlier and "model.toml" not in names:
        raise _refusal(out, "this folder holds a model, which results never replace")
    for name in names:
        path = out / name
        in_the_way = [path] if os.path.lexists(path) else []
        if path.name == "model.toml" and path.parent.is_dir():  # a stray table would join the model
            in_the_way += _data_files(path.parent)
        for other in (other.relative_to(out).as_posix() for other in in_the_way):
            if other not in earlier:
                raise _refusal(out, f"this folder holds {other}, which rbsm did not write")


def _publish(out: Path, files: Mapping[str, Any], earlier: Collection[str]) -> None:
    """Write everything aside on the same disk, then move it into place."""
    stage = _nearest_existing(out) / f".rbsm-{uuid.uuid4().hex[:12]}"
    new, old = stage / "new", stage / "old"
    try:
        new.mkdir(parents=True)
        for name, content in files.items():
            (new / name).parent.mkdir(parents=True, exist_ok=True)
            (new / name).write_bytes(encode(name, content))
        hashes = {name: _digest(new / name) for name in files}
        (new / MANIFEST).write_bytes(encode(MANIFEST, {"format": FORMAT, "sha256": hashes}))
        if out.exists():
            # summary.json leaves first and arrives last, so that it marks a whole run even after a crash.
            leaving = [*sorted(earlier, key=lambda name: name != "summary.json"), MANIFEST]
            arriving = [MANIFEST, *sorted(files, key=lambda name: name == "summary.json")]
            moves = [(out / name, old / name) for name in leaving if (out / name).exists()]
            _move_all([*moves, *((new / name, out / name) for name in arriving)])
        else:
            _move_all([(new, out)])
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        for name in [*earlier, *files]:
            for folder in PurePosixPath(name).parents[:-1]:
                with suppress(OSError):
                    (out / folder).rmdir()  # only if it is empty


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


def _manifest(out: Path) -> dict[str, str]:
    try:
        hashes = json.loads((out / MANIFEST).read_bytes())["sha256"]
        return {name: digest for name, digest in hashes.items() if _is_inside(name)}
    except (FileNotFoundError, ValueError, KeyError, TypeError, AttributeError):
        return {}  # so no file counts as ours


def _data_files(folder: Path) -> list[Path]:
    return [
        path
        for path in sorted(folder.iterdir())
        if (path.suffix.lower() in SUFFIXES or path.name in ("model.toml", "summary.json", "report.html"))
        and not path.name.startswith((".", "~$"))
    ]


def _is_inside(name: str) -> bool:
    parts = name.replace("\\", "/").split("/")
    return not Path(name).drive and "\0" not in name and not {"", ".", ".."} & set(parts)


def _nearest_existing(path: Path) -> Path:
    return next(place for place in (path, *path.parents) if place.exists())


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
