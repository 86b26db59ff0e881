"""A model's, policy's, scenario's or sweep's settings, given as a TOML file or as a dictionary."""

import re
import tomllib
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any, TypeVar

from rbsm_opt.core import FORMAT
from rbsm_opt.errors import InputError
from rbsm_opt.tables import limits
from rbsm_opt.tables.sections import Section
from rbsm_opt.tables.text import decoded, read_bytes

Document = str | PathLike[str] | Mapping[str, Any]
Model = TypeVar("Model", bound=Section)

_MARKS = {  # settings that only one kind of document has, and the command that reads it
    "periods": ("scenario", "rbsm forecast"),
    **dict.fromkeys(("vary", "scenario"), ("sweep", "rbsm sweep")),
    **dict.fromkeys(("maximize", "minimize"), ("policy", "rbsm optimize")),
}
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?m)(?:^|[\[{{,])(?:{_KEY_PART}\.){{{limits.KEY_PARTS}}}")


def read_toml(path: Path) -> dict[str, Any]:
    """The settings of a file, without its `format`, which must be one that this version reads."""
    text = decoded(read_bytes(path, limits.SETTINGS_BYTES), path.name, None, "Save it as UTF-8.")
    if _LONG_KEY.search(text):
        raise InputError(f"{path.name}: a dotted key has more than {limits.KEY_PARTS} parts. Remove it.")
    try:
        return _without_format(tomllib.loads(text), path.name)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        usual = "Write each setting once, with straight quotes around text and a point in numbers: mu = 0.5."
        remedy = limits.BACKSLASH if re.search(r"(?i)escape|hex value", str(error)) else usual
        raise InputError(f"{path.name}: this is not valid TOML: {error}. {remedy}") from None


def _without_format(values: dict[str, Any], name: str) -> dict[str, Any]:
    if type(version := values.pop("format", None)) is not int or version < 1:
        raise InputError(f"{name}: 'format' is missing or wrong. Put the line format = {FORMAT} at the top.")
    if version > FORMAT:
        cause = f"format {version} is newer than format {FORMAT}, which this version reads"
        raise InputError(f"{name}: {cause}. Upgrade rbsm-opt.")
    return values


def read_document(source: Document, name: str, model: type[Model]) -> tuple[Model, Path]:
    """The checked settings of a `name`, such as "policy", and the folder in which its file names start."""
    if isinstance(source, Mapping):
        values, place, folder = _without_format({"format": FORMAT, **source}, name), name, Path()
    elif isinstance(source, str | PathLike):
        values, place, folder = read_toml(Path(source)), Path(source).name, Path(source).parent
    else:
        raise InputError(f"The {name} is a {type(source).__name__}. Give a TOML file's path or a dictionary.")
    for key, (kind, command) in _MARKS.items():
        if key in values and kind != name:
            raise InputError(
                f"{place}: '{key}' has no place in a {name}. This file seems meant for `{command}`."
            )
    return model.checked(values, place), folder
