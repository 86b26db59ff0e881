"""Compressed tables."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Callable, Collection
from pathlib import PurePosixPath
from typing import Any

from rbsm_opt.core.input_warnings import warn_of
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.names import column_key, quoted
from rbsm_opt.words import names

_STREAMS: dict[str, Callable[[io.BytesIO], Any]] = {".gz": gzip.open, ".bz2": bz2.open, ".xz": lzma.open}
ARCHIVES = (*_STREAMS, ".zip")


def unpacked(
    data: bytes, name: str, wanted: str | None, suffixes: Collection[str], where: str
) -> tuple[str, bytes]:
    """The name and the bytes of the table inside."""
    path = PurePosixPath(name)
    try:
        if path.suffix.lower() in _STREAMS:
            return path.stem, _limited(_STREAMS[path.suffix.lower()](io.BytesIO(data)), name)
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            inner = _choose(archive, name, wanted, suffixes, where)
            return inner, _limited(archive.open(inner), name)
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{name}: cannot be unpacked ({error}). Pack it again, without a password."
        ) from None


def members(archive: zipfile.ZipFile, suffixes: Collection[str]) -> list[str]:
    """The files with these suffixes, without those that macOS adds."""
    paths = [PurePosixPath(member) for member in archive.namelist() if not member.endswith("/")]
    return [str(path) for path in paths if path.suffix.lower() in suffixes and not path.name.startswith(".")]


def _choose(
    archive: zipfile.ZipFile, name: str, wanted: str | None, suffixes: Collection[str], where: str
) -> str:
    found = members(archive, suffixes) or members(archive, (".txt", ".dat", ""))
    stem = column_key(wanted or name.partition(".")[0])
    named = [each for each in found if each == wanted or column_key(PurePosixPath(each).stem) == stem]
    if wanted is not None and not named:
        raise InputError(f"{name}: it holds no table {quoted(wanted)}. {suggestion(wanted, found)}")
    if not found:
        raise InputError(f"{name}: it holds no table. Pack a .csv file, or move it out of the folder.")
    remedy = f'Set sheet = "..." {where} to the one to read.'
    if len(named or found) > 1:
        raise InputError(f"{name}: the table could be any of {names(named or found)}. {remedy}")
    if wanted is None and named and (others := [each for each in found if each not in named]):
        warn_of(f"{name}: {quoted(named[0])} is read, and not {names(others)}. {remedy}")
    return (named or found)[0]


def _limited(stream: Any, name: str) -> bytes:
    parts, size = [], 0
    with stream:
        while part := stream.read(1 << 24):
            parts.append(part)
            limits.check_size(name, size := size + len(part), limits.FILE_BYTES, "unpacked bytes")
    return b"".join(parts)
