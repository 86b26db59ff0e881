"""From a file's bytes to text with Unix line ends."""

from pathlib import Path

from rbsm_opt.errors import InputError
from rbsm_opt.tables import limits

_UNICODE = "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"
# Without Windows-1250, for which chardet often takes names such as Peñalolén in Windows-1252.
ENCODINGS = *_UNICODE, "cp1252", "cp1251", "cp932", "cp949", "gb18030", "mac-roman"


def read_bytes(path: Path, limit: int) -> bytes:
    limits.check_file(path, limit)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None


def decoded(data: bytes, name: str, encoding: str | None, remedy: str) -> str:
    import chardet

    if encoding is None:
        encoding = chardet.detect(data, include_encodings=ENCODINGS, max_bytes=len(data) + 1)["encoding"]
    try:
        text = data.decode(encoding) if encoding else "\0"
    except UnicodeError as error:
        raise InputError(f"{name}: this is not {encoding} text ({error}). {remedy}") from None
    if "\0" in text:
        raise InputError(f"{name}: this is not a text file. Check its suffix. {remedy}")
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
