"""Writing a folder whole or not at all, without harm to anything that we did not write."""

import os
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from os import PathLike
from pathlib import Path
from typing import Any

from rbsm_opt.core import FORMAT
from rbsm_opt.core.formats import SUFFIXES, encode
from rbsm_opt.core.staging import MANIFEST, digest, exclusive, is_inside, manifest, nearest_existing, staged
from rbsm_opt.errors import InputError

Where = str | PathLike[str]


def check_out(out: Where, inputs: Iterable[Where | None] = ()) -> None:
    """Refuse, before the work starts, a folder that `write_folder` would refuse after it.

    Parameters
    ----------
    out
        The folder to be written.
    inputs
        Files and folders that must not be touched.
    """
    with _explained(out), exclusive(Path(out).resolve()):
        _earlier_files(Path(out), inputs)


def write_folder(out: Where, files: Mapping[str, Any], *, inputs: Iterable[Where | None] = ()) -> None:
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
    """
    replace_files(out, files, inputs)


def replace_files(out: Where, files: Mapping[str, Any], inputs: Iterable[Where | None]) -> dict[str, str]:
    """As `write_folder`. Returns the hashes of the files that it replaced."""
    for name in files:
        if not is_inside(name):
            raise InputError(
                f"{out}: '{name}' cannot be the name of a file in this folder. Use a plain name."
            )
    with _explained(out), exclusive(Path(out).resolve()):
        earlier = _earlier_files(Path(out), inputs)
        _check_room(Path(out), files, earlier)
        replaced = manifest(Path(out))
        with staged(Path(out).resolve(), earlier, files) as new:
            for name, content in files.items():
                (new / name).parent.mkdir(parents=True, exist_ok=True)
                (new / name).write_bytes(encode(name, content))
            hashes = {name: digest(new / name) for name in files}
            (new / MANIFEST).write_bytes(encode(MANIFEST, {"format": FORMAT, "sha256": hashes}))
    return replaced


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
    nearest = nearest_existing(out.resolve())
    if not nearest.is_dir():
        raise _refusal(out, f"{nearest.name} is a file, not a folder")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise _refusal(out, "there is no permission to write here")
    if not out.exists():
        return []
    hashes = {name: known for name, known in manifest(out).items() if os.path.lexists(out / name)}
    for source in (Path(source).resolve() for source in inputs if source is not None):
        held = out.resolve() in source.parents and any(
            (out / name).resolve().is_relative_to(source) for name in hashes
        )
        if held or (source.exists() and source.samefile(out)):
            raise _refusal(out, "this folder holds the input, which is never overwritten")
    if not hashes and (foreign := _data_files(out)):
        raise _refusal(out, f"this folder holds {foreign[0].name}, which rbsm did not write")
    for name, known in hashes.items():
        if not (out / name).is_file() or digest(out / name) != known:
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


def _data_files(folder: Path) -> list[Path]:
    return [
        path
        for path in sorted(folder.iterdir())
        if (path.suffix.lower() in SUFFIXES or path.name in ("model.toml", "summary.json", "report.html"))
        and not path.name.startswith((".", "~$"))
    ]
