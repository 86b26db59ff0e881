"""Policies, scenarios and sweeps, given as a TOML file or as a dictionary."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from rbsm_opt.errors import InputError
from rbsm_opt.tables.folder import check_format
from rbsm_opt.tables.settings import Settings

Document = str | PathLike[str] | Mapping[str, Any]

_MARKS = {  # settings that only one kind of document has, and the command that reads it
    "periods": ("scenario", "rbsm forecast"),
    **dict.fromkeys(("vary", "scenario"), ("sweep", "rbsm sweep")),
    **dict.fromkeys(("maximize", "minimize"), ("policy", "rbsm optimize")),
}


def read_document(source: Document, name: str) -> tuple[Settings, Path]:
    """A TOML file or a dictionary, without `format`, and the folder in which its file names start."""
    if isinstance(source, Mapping):
        document, folder = Settings.of(source, name), Path()
    elif isinstance(source, str | PathLike):
        document, folder = Settings.read(source), Path(source).parent
    else:
        raise InputError(f"The {name} is a {type(source).__name__}. Give a TOML file's path or a dictionary.")
    if "format" in document or not isinstance(source, Mapping):
        check_format(document)
    for key, (kind, command) in _MARKS.items():
        if key in document and kind != name:
            raise document.error(
                key, f"'{key}' has no place in a {name}. This file seems meant for `{command}`."
            )
    return document.without("format"), folder
