"""From a file's bytes to text with Unix line ends."""

import codecs
import re
from pathlib import Path

from rbsm_opt.core.input_warnings import warn_of
from rbsm_opt.errors import InputError
from rbsm_opt.tables import limits
from rbsm_opt.tables.names import quoted

_MARKS = {
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LEGACY = {"cp1252": "Windows-1252", "cp932": "Shift-JIS"}
# Western text has no stray signs such as ƒ and no long runs of accents. Japanese has kana and the
# common kanji, and is not a lone character inside a Latin word.
_NOT_WESTERN = re.compile(r"[ƒ†‡ˆ‰‹›˜‚¤¦¨¬¯¶¸]|[^\x00-\x7f]{4}|[‘’“”„•–—…][^\x00-\x7f]{2}")
_NOT_JAPANESE = re.compile(r"[\x80\ue000-\uf8ff]|(?<![^\x00-\x7f])[\uff61-\uff9f]{1,2}(?=[A-Za-z])")
_APOSTROPHE = re.compile(rb"(?<![\x80-\xff])[A-Za-z]\x92[A-Za-z](?![\x80-\xff])")  # as in St Mary’s
_CELL_END = re.compile(r'[,;|\t\r\n"]')
_FIRST_RARE_KANJI = b"\x98\x9f"


def read_text(path: Path, limit: int, encoding: str | None, remedy: str) -> str:
    return decoded(read_bytes(path, limit), path.name, encoding, remedy)


def read_bytes(path: Path, limit: int) -> bytes:
    limits.check_file(path, limit)
    try:
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check its permissions.") from None


def decoded(data: bytes, name: str, encoding: str | None, remedy: str) -> str:
    text = _decode(data, name, encoding, remedy).lstrip("\ufeff").rstrip("\x1a")
    if "\0" in text:
        raise InputError(f"{name}: this is not a text file. Check its suffix, or save it as UTF-8 text.")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def _decode(data: bytes, name: str, encoding: str | None, remedy: str) -> str:
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"PAR1\x15", b"\x1f\x8b")):
        raise InputError(f"{name}: this is a workbook or an archive, not text. Save it as CSV or as .xlsx.")
    declared = _marked(data) or encoding
    if declared and codecs.lookup(declared).name == "shift_jis":
        declared = "cp932"  # what Windows calls Shift-JIS
    try:
        return data.decode(declared or _wide(data) or "utf-8")
    except UnicodeDecodeError as error:
        *above, _ = (data[: error.start] + b".").splitlines()
        line = len(above) + 1
        if declared or _wide(data):
            raise InputError(f"{name}, line {line}: this is not {error.encoding} text. {remedy}") from None
    if not all(map(bytes.isascii, above)):
        raise InputError(f"{name}, line {line}: the text is not UTF-8, though the lines above are. {remedy}")
    return _legacy(data, f"{name}, line {line}", remedy)


def _marked(data: bytes) -> str | None:
    return next((encoding for mark, encoding in _MARKS.items() if data.startswith(mark)), None)


def _wide(data: bytes) -> str | None:
    """UTF-16 without a byte-order mark shows in the zero bytes of its digits and delimiters."""
    even, odd = data[:4096:2].count(0), data[1:4096:2].count(0)
    if max(even, odd) * 10 <= len(data[:4096]):
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _legacy(data: bytes, place: str, remedy: str) -> str:
    """Windows-1252 or Shift-JIS, if the bytes make sense in just one of them."""
    readings = {encoding: text for encoding in _LEGACY if (text := _plausible(data, encoding))}
    if len(readings) != 1:
        choices = " or ".join(f"{_sample(text)} in {_LEGACY[name]}" for name, text in readings.items())
        cause = f"could be {choices}" if choices else "its encoding is unclear"
        raise InputError(f"{place}: the text is not UTF-8, and {cause}. {remedy}")
    [(encoding, text)] = readings.items()
    warn_of(
        f"{place}: the text is not UTF-8. Read as {_LEGACY[encoding]}, it has {_sample(text)}. "
        f"If that is wrong: {remedy[0].lower()}{remedy[1:]}"
    )
    return text


def _plausible(data: bytes, encoding: str) -> str | None:
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        return None
    if encoding == "cp1252":
        mixed_with_utf8 = re.search(rb"[\xc2\xc3][\x80-\xbf]", data)
        return None if mixed_with_utf8 or _NOT_WESTERN.search(text) else text
    if _NOT_JAPANESE.search(text) or _APOSTROPHE.search(data):
        return None
    wide = [code for c in set(text) if len(code := c.encode(encoding)) == 2]
    rare = sum(code >= _FIRST_RARE_KANJI for code in wide)
    narrow_words = re.search(r"[\uff61-\uff9f]{2}", text)
    return text if 2 * rare <= len(wide) and (wide or narrow_words) else None


def _sample(text: str) -> str:
    first = next(i for i, c in enumerate(text) if not c.isascii())
    before, after = text[max(first - 20, 0) : first], text[first : first + 20]
    return quoted(_CELL_END.split(before)[-1] + _CELL_END.split(after)[0])
