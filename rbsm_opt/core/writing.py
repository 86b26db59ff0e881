"""Writing a folder whole or not at all, without harm to anything that we did not write.

A run writes its files to a hidden folder, and last of all the list of those that they replace. Until that
list is whole nothing has changed. From then on the run can be finished, by the next one if it is killed.
Simultaneous runs take turns, and the last one's results stay.

A manifest of hashes tells our files from the user's. The files that a run reads are noted too, so that no
output replaces one of them, however it was named.
"""

import hashlib
import json
import os
import shutil
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from functools import wraps
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any, TypeVar, cast

from rbsm_opt.errors import InputError

Where = str | PathLike[str]
Sources = Iterable[Where | None]
Hashes = dict[str, str]  # of files, by their path within a folder

FORMAT = 1  # of model folders and of results
SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")  # of tables
MANIFEST = ".rbsm-files.json"  # the hash of each file that we wrote, and what wrote them
SAVED = "save"  # the writer of a saved market
PATIENCE = 120.0  # seconds to wait while another run writes
_STAGE, _REPLACED, _LOCK = ".rbsm-new", ".rbsm-replaced.json", ".rbsm-lock"
_MARKS = ("model.toml", "summary.json")  # they leave first and arrive last, so each marks a whole folder
_MODELS = {"model.toml", "model/model.toml"}  # users build on these, unlike the copy in solved/

Study = TypeVar("Study", bound=Callable[..., Any])
_logs: ContextVar[tuple[list[Path], ...]] = ContextVar("logs", default=())  # of the open `files_read` blocks


def check_out(out: Where, inputs: Sources = (), *, by: str | None = "") -> Hashes:
    """Refuse, before the work starts, a folder that `write_folder` would refuse after it.

    Parameters
    ----------
    out, inputs, by
        As for `write_folder`. With `by` None, a model in the folder is not yet a cause.

    Returns
    -------
    dict
        The hashes of the earlier run's files, which would be replaced.
    """
    with _explained(out):
        recover(Path(out))
        return _earlier_files(Path(out), inputs, by)


def write_folder(out: Where, files: Mapping[str, Any], *, inputs: Sources = (), by: str = "") -> Hashes:
    """Write files in place of an earlier run's. Other files in the folder stay.

    Parameters
    ----------
    out
        The folder.
    files
        Contents by relative path: DataFrames (.csv), dictionaries (.json, .toml), text or bytes. A dictionary
        of DataFrames may be a workbook (.xlsx).
    inputs
        Files and folders that must not be touched.
    by
        What writes them. A model in the folder is replaced only by the like of what wrote it.

    Returns
    -------
    dict
        The hashes of the files that were replaced.
    """
    from rbsm_opt.core.formats import encode  # late, as `rbsm --help` needs no pandas

    for name in (name for name in files if not _is_inside(name)):
        raise InputError(f"{out}: '{name}' cannot be the name of a file in this folder. Use a plain name.")
    with _explained(out), _turn(folder := Path(out)):
        earlier = _earlier_files(folder, inputs, by, files)
        stage = folder / _STAGE
        stage.mkdir(exist_ok=True)
        for name, content in files.items():
            (stage / name).parent.mkdir(parents=True, exist_ok=True)
            (stage / name).write_bytes(encode(name, content))
        own = {"format": FORMAT, "by": by, "sha256": {name: digest(stage / name) for name in files}}
        (stage / MANIFEST).write_bytes(encode(MANIFEST, own))
        (stage / _REPLACED).write_bytes(encode(_REPLACED, earlier))
    return earlier


def recover(folder: Path) -> None:
    """Before a folder is read, finish a run that was killed in it, if we may write there."""
    if os.path.exists(folder / _STAGE / _REPLACED) and os.access(folder, os.W_OK):
        with _explained(folder), _turn(folder):
            pass


def is_unchanged(path: Path) -> bool:
    """Whether this file is as a run wrote it, in its own folder or in the one above."""
    listed = (_manifest(folder).get(path.relative_to(folder).as_posix()) for folder in path.parents[:2])
    return any(_holds(path, known) for known in listed)


def digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _holds(path: Path, known: str | None) -> bool:
    return known is not None and path.is_file() and digest(path) == known


def _json(path: Path) -> dict[str, Any] | None:
    with suppress(FileNotFoundError, NotADirectoryError, IsADirectoryError, PermissionError, ValueError):
        return content if isinstance(content := json.loads(path.read_bytes()), dict) else None
    return None


def _manifest(out: Path) -> Hashes:
    """If it is lost or damaged, no file counts as ours."""
    hashes = (_json(out / MANIFEST) or {}).get("sha256")
    return {name: hashes[name] for name in hashes if _is_inside(name)} if isinstance(hashes, dict) else {}


def _is_inside(name: str) -> bool:
    parts = name.replace("\\", "/").split("/")
    return not Path(name).drive and "\0" not in name and not {"", ".", ".."} & set(parts)


@contextmanager
def _turn(out: Path) -> Iterator[None]:
    """Make the folder and keep other runs out of it. What is staged, earlier or in this block, is settled.

    A run that writes nothing leaves no folder behind.
    """
    from filelock import FileLock

    made = [folder for folder in (out, *out.parents) if not folder.exists()]
    try:
        out.mkdir(parents=True, exist_ok=True)
        with FileLock(out / _LOCK, timeout=PATIENCE):
            try:
                _finish(out)
                yield
            finally:
                _finish(out)
                with suppress(OSError):
                    (out / _LOCK).unlink()
    finally:
        _remove_empty(made)


def _finish(out: Path) -> None:
    """Move a whole run into place, or discard a part of one. Any step can be repeated."""
    stage = out / _STAGE
    if (replaced := _json(stage / _REPLACED)) is not None:
        arriving = [name for name in _manifest(stage) if (stage / name).exists()]
        arrived = _manifest(stage).keys() - arriving
        for name in _marks_last(filter(_is_inside, replaced.keys() - arrived))[::-1]:
            if _holds(out / name, replaced[name]):  # and so nobody has edited it since a kill
                (out / name).unlink()
            _remove_empty(out / folder for folder in PurePosixPath(name).parents[:-1])
        for name in _marks_last(arriving):
            if not os.path.lexists(out / name):
                (out / name).parent.mkdir(parents=True, exist_ok=True)
                os.replace(stage / name, out / name)
        (out / MANIFEST).unlink(missing_ok=True)
        shutil.copyfile(stage / MANIFEST, out / MANIFEST)
        (stage / _REPLACED).unlink()
    shutil.rmtree(stage, ignore_errors=True)


def _marks_last(names: Iterable[str]) -> list[str]:
    return sorted(names, key=lambda name: (PurePosixPath(name).name in _MARKS, name == _MARKS[-1]))


def _remove_empty(folders: Iterable[Path]) -> None:
    for folder in folders:
        with suppress(OSError):
            folder.rmdir()


@contextmanager
def _explained(out: Where) -> Iterator[None]:
    if not os.fspath(out):
        raise InputError("The output folder has no name. Give one, such as 'results'.")
    nearest = next(filter(os.path.lexists, (Path(out), *Path(out).absolute().parents)))
    if not (os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)):
        raise _refusal(out, f"{nearest.name or nearest} is not a folder in which you may write")
    try:
        yield
    except TimeoutError:
        raise _refusal(out, "another run is still writing there") from None
    except OSError as error:
        raise _refusal(out, f"cannot be written ({error.strerror or error})") from None


def _refusal(out: Where, cause: str, remedy: str = "Choose another output folder.") -> InputError:
    return InputError(f"{out}: {cause}. {remedy}")


def _earlier_files(out: Path, inputs: Sources, by: str | None, names: Iterable[str] = ()) -> Hashes:
    """The files of an earlier run, once it is clear that they may be replaced."""
    hashes = {name: known for name, known in _manifest(out).items() if os.path.lexists(out / name)}
    if by == SAVED and "model.toml" in hashes:  # its policies, scenarios and notes become the user's own
        tables = {path.name for path in _data_files(out)} | set(names)
        hashes = {name: hashes[name] for name in hashes if name in tables or name.startswith("start/")}
    for source in (Path(source).resolve() for source in inputs if source is not None):
        ours = hashes if out.resolve() in source.parents else ()
        if source == out.resolve() or any((out / name).resolve().is_relative_to(source) for name in ours):
            raise _refusal(out, "this folder holds the input, which is never overwritten")
    for name in (name for name, known in hashes.items() if not _holds(out / name, known)):
        raise _refusal(out, f"{name} has changed since rbsm wrote it", "Move it, or write elsewhere.")
    if models := _MODELS & hashes.keys():
        is_its_like = by in (None, SAVED, (_json(out / MANIFEST) or {}).get("by"))
        if not is_its_like or (names and not models <= set(names)):
            raise _refusal(out, "this folder holds a model, which results never replace, and nor do examples")
    in_the_way = [] if hashes else _data_files(out)
    for path in (out / name for name in names):  # beside a model, a stray table would join it
        in_the_way += [path, *_data_files(path.parent)] if path.name == "model.toml" else [path]
    for path in filter(os.path.lexists, in_the_way):
        if (name := path.relative_to(out).as_posix()) not in hashes:
            raise _refusal(out, f"this folder holds {name}, which rbsm did not write")
    return hashes


def _data_files(folder: Path) -> list[Path]:
    shown = (path for path in sorted(folder.glob("*")) if not path.name.startswith((".", "~$")))
    return [p for p in shown if p.suffix.lower() in SUFFIXES or p.name in (*_MARKS, "report.html")]


@contextmanager
def files_read() -> Iterator[list[Path]]:
    """A list that grows with each file that is read inside this block."""
    read: list[Path] = []
    token = _logs.set((*_logs.get(), read))
    try:
        yield read
    finally:
        _logs.reset(token)


def sparing_inputs(study: Study) -> Study:
    """The study's result remembers the files that it read, and is never saved over them."""

    @wraps(study)
    def run(*args: Any, **options: Any) -> Any:
        with files_read() as read:
            result = study(*args, **options)
        vars(result)["_read"] = tuple(read)  # results may be frozen
        return result

    return cast(Study, run)


def note_read(path: Path) -> None:
    for read in _logs.get():
        read.append(path.resolve())


def summary_in(folder: Path, remedy: str) -> dict[str, Any]:
    """The content of `summary.json` in a folder of results."""
    if (summary := _json(path := folder / "summary.json")) is None:
        cause = "summary.json cannot be read" if path.exists() else "there is no summary.json"
        raise InputError(f"{folder}: {cause}. {remedy}")
    return summary
