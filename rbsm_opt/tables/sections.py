"""Settings as pydantic models, read from a TOML file or a dictionary.

An error gives the file, the key's path, the cause and the remedy.
"""

from __future__ import annotations

import re
import tomllib
from collections.abc import Mapping
from functools import cache
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Self, TypeVar

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PrivateAttr,
    ValidationError,
    model_validator,
)

from rbsm_opt.core.formats import as_text, plain
from rbsm_opt.core.writing import FORMAT
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.cells import quoted, tidy

T = TypeVar("T")


def _label(value: Any) -> Any:
    if isinstance(value, str) and re.search(r"[\b\f\r\n\t].*\.[A-Za-z]\w{1,6}$", value):  # "data\rents.csv"
        raise ValueError(f"{quoted(value)} has a control character. {limits.BACKSLASH}")
    return tidy(str(value)) if type(value) in (str, int) else value


Label = Annotated[str, BeforeValidator(_label)]  # a zone may be written 7
Whole = Annotated[int, BeforeValidator(lambda x: int(x) if isinstance(x, float) and x.is_integer() else x)]
Many = Annotated[list[T], BeforeValidator(lambda x: x if isinstance(x, list) else [x])]  # or a lone one

_RULES = {  # pydantic's kinds of error
    "greater_than": "above {gt}",
    "greater_than_equal": "at least {ge}",
    "less_than": "below {lt}",
    "less_than_equal": "at most {le}",
    "too_short": "a list of at least {min_length}",
    "too_long": "a list of at most {max_length}",
    "finite_number": "a finite number",
    "float_type": "a number, without quotes",
    "int_type": "a whole number, without quotes",
    "string_type": "text, in quotes",
    "bool_type": "true or false, without quotes",
    "list_type": "a list",
    "dict_type": "a section of settings",
    "model_type": "a section of settings",
}


def setting(meaning: str, default: Any = ..., *, unit: str = "", **rules: Any) -> Any:
    """A field that the manual's tables describe. The `rules` are those of `pydantic.Field`, such as gt=0."""
    return Field(default, description=meaning, json_schema_extra={"unit": unit}, **rules)


class Section(BaseModel):
    """Settings under one heading. None means absent, and `key in section` says whether a key was given."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True, validate_default=True
    )
    _source: str = PrivateAttr("settings")
    _path: tuple[str, ...] = PrivateAttr(())

    @classmethod
    def checked(cls, values: Any, source: str, *path: str) -> Self:
        """The checked settings. `source` is what errors call their file, and `path` leads to them there."""
        if isinstance(values, cls):
            return values
        try:
            section = cls.model_validate(values := plain(values))
        except ValidationError as failure:  # of the forms that a setting may take, the one that got furthest
            flaw = max(failure.errors(), key=lambda e: (len(_keys(e, values)), "_type" not in e["type"]))
            keys = (*path, *_keys(flaw, values))
            raise _error(source, keys, _cause(flaw, keys)) from None
        _place(section, source, path)
        return section

    @model_validator(mode="before")
    @classmethod
    def _known(cls, values: Any) -> Any:
        if not isinstance(values, dict):
            return values
        given = {key: value for key, value in values.items() if value is not None}
        for key in (key for key in given if key not in cls.names() and not cls._is_free(given[key])):
            raise ValueError(f"unknown setting {quoted(key)}. {suggestion(key, cls.names())}")
        return given

    @classmethod
    @cache
    def names(cls) -> list[str]:
        return [field.alias or name for name, field in cls.model_fields.items()]

    @classmethod
    def _is_free(cls, value: object) -> bool:
        """Whether a key of the user's own choice may have this value."""
        return cls.model_config["extra"] == "allow" and isinstance(value, dict)

    @property
    def document(self) -> str:
        """What errors call the file that holds this section."""
        return self._source

    @property
    def key_path(self) -> tuple[str, ...]:
        """The keys that lead to this section there."""
        return self._path

    def __contains__(self, key: str) -> bool:
        return key in self.model_fields_set or f"{key}_" in self.model_fields_set

    def to_dict(self) -> dict[str, Any]:
        """A copy of the settings that were given."""
        return self.model_dump(by_alias=True, exclude_unset=True)

    def error(self, key: str | None, message: str) -> InputError:
        """An error about this setting, or with None about the whole section, for the caller to raise."""
        return _error(self._source, self._path if key is None else (*self._path, key), message)

    def required(self, key: str) -> Any:
        """The value of a setting that cannot be left out here."""
        if key not in self:
            raise self.error(None, f"the setting '{key}' is missing. Add it.")
        return getattr(self, key)


def _error(source: str, path: tuple[str, ...], message: str) -> InputError:
    return InputError(f"{source}, {'.'.join(path)}: {message}" if path else f"{source}: {message}")


def _place(value: Any, source: str, path: tuple[str, ...]) -> None:
    """Tell each section where it stands. Those in a list count from 1."""
    if isinstance(value, Section):
        value._source, value._path, value = source, path, {key.rstrip("_"): item for key, item in value}
    if isinstance(value, dict | list):
        for key, item in value.items() if isinstance(value, dict) else enumerate(value, 1):
            _place(item, source, (*path, str(key)))


def _keys(flaw: Any, values: Any) -> tuple[str, ...]:
    """The path to a flaw, without pydantic's names for the forms of a union."""
    keys = []
    for key in flaw["loc"]:
        if isinstance(values, dict) and key in values:
            keys.append(str(key))
            values = values[key]
        elif isinstance(values, list) and isinstance(key, int):
            values = values[key]
            keys += [str(key + 1)] if isinstance(values, dict) else []
    return tuple(keys)


def _cause(flaw: Any, keys: tuple[str, ...]) -> str:
    kind, given, context = flaw["type"], flaw["input"], flaw.get("ctx", {})
    if kind == "missing":
        return f"the setting '{flaw['loc'][-1]}' is missing. Add it."
    if kind == "value_error":
        cause = str(context["error"])
        is_astray = keys and re.match("unknown setting.*[^?]$", cause)  # with no "Did you mean ...?"
        return f"{cause} A setting of no section goes above the first one." if is_astray else cause
    key = next((key for key in reversed(keys) if not key.isdecimal()), "this")
    if kind == "literal_error":
        choices = re.findall(r"'(.*?)'", context["expected"])
        return f"{key} cannot be {quoted(given)}. {suggestion(str(given), choices)}"
    shown = quoted(given) if isinstance(given, str) else quoted(given)[1:-1]
    rule = _RULES.get(kind, f"right: {flaw['msg']}").format(**{k: as_text(v) for k, v in context.items()})
    return f"{key} is {shown.lower() if isinstance(given, bool) else shown}. It must be {rule}."


Document = str | PathLike[str] | Mapping[str, Any]
Model = TypeVar("Model", bound=Section)

# Settings that only one kind of document has, and the command that reads it.
_COMMANDS = {"periods": "forecast", "vary": "sweep", "maximize": "optimize", "minimize": "optimize"}
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?m)(?:^|[\[{{,])(?:{_KEY_PART}\.){{{limits.KEY_PARTS}}}")


def read_toml(path: Path) -> dict[str, Any]:
    """The settings of a file, without its `format`, which must be one that this version reads."""
    with limits.read_as("text", str(path)):
        data = limits.checked_file(path, limits.SETTINGS_BYTES).read_bytes()
    text = limits.decoded(data, path.name, None, "Save it as UTF-8.")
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
    for key in values.keys() & _COMMANDS.keys() - model.names():
        remedy = f"This file seems meant for `rbsm {_COMMANDS[key]}`."
        raise InputError(f"{place}: '{key}' has no place in a {name}. {remedy}")
    return model.checked(values, place), folder
