"""A TOML table that knows its file and lines."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from rbsm_opt.core.formats import plain
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import limits
from rbsm_opt.tables.names import quoted, tidy
from rbsm_opt.tables.numerals import broken_rules

Address = tuple[str | int, ...]

REQUIRED: Any = ...  # in place of a default; it is still itself after pickling


class Settings:
    """Settings read by key. An absent key gives its default as it is, or an error if it has none.

    Parameters
    ----------
    values
        The settings by key. None means absent.
    name
        What errors call their source, such as "model.toml".
    lines
        For errors: the line of each key in the file, by the keys that lead to it.
    address
        The keys that lead to this section. Empty for the top level.

    Attributes
    ----------
    name : str
        What errors call their source.
    """

    def __init__(
        self,
        values: Mapping[str, Any],
        name: str,
        lines: Mapping[Address, int] | None = None,
        address: Address = (),
    ) -> None:
        self.name = name
        self._values = {key: value for key, value in plain(values).items() if value is not None}
        self._lines = lines or {}
        self._address = address

    @classmethod
    def of(cls, source: Mapping[str, Any] | Settings, name: str) -> Settings:
        """A copy of a dictionary, in which None means absent. Settings pass through.

        Parameters
        ----------
        source
            A dictionary, or Settings.
        name
            What errors call it.

        Returns
        -------
        Settings
        """
        if isinstance(source, Settings):
            return source
        if not isinstance(source, Mapping):
            raise InputError(f"{name}: expected settings, not {type(source).__name__}. Pass a dictionary.")
        return cls(source, name)

    def __contains__(self, key: object) -> bool:
        return key in self._values

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return f"<Settings {self.name}: {self._values}>"

    def keys(self) -> list[str]:
        """The names of the settings that are present.

        Returns
        -------
        list of str
        """
        return list(self._values)

    def to_dict(self) -> dict[str, Any]:
        """A deep copy of the settings.

        Returns
        -------
        dict
        """
        return dict(plain(self._values))

    __plain__ = to_dict

    def without(self, *keys: str) -> Settings:
        """A copy that lacks some settings.

        Parameters
        ----------
        *keys
            Those to leave out.

        Returns
        -------
        Settings
        """
        kept = {key: value for key, value in self._values.items() if key not in keys}
        return Settings(kept, self.name, self._lines, self._address)

    def error(self, key: str | None, message: str) -> InputError:
        """An error that names the place of a setting.

        Parameters
        ----------
        key
            The setting, or None for the whole section.
        message
            The cause and the remedy.

        Returns
        -------
        InputError
            For the caller to raise.
        """
        address = self._address if key is None else (*self._address, key)
        path = ".".join(str(part + 1) if isinstance(part, int) else part for part in address)
        return InputError(f"{self.name}, {path}: {message}" if path else f"{self.name}: {message}")

    def only(self, *keys: str) -> None:
        """Refuse any setting but these.

        Parameters
        ----------
        *keys
            The settings that are allowed.
        """
        for key in self._values:
            if key not in keys:
                inside, remedy = "", suggestion(key, keys)
                if self._heading and self._lines:
                    inside = f" in [{self._heading}]"
                    if not remedy.endswith("?"):
                        remedy += " A setting that belongs to no section goes above the first one."
                raise self.error(key, f"unknown setting {quoted(key)}{inside}. {remedy}")

    @property
    def _heading(self) -> str:
        return ".".join(part for part in self._address if isinstance(part, str))

    def value(self, key: str, default: Any = REQUIRED) -> Any:
        """A copy of the value, of whatever type.

        Parameters
        ----------
        key
            The setting's name.
        default
            What an absent setting gives. Without it, the setting is required.

        Returns
        -------
        object
        """
        if key not in self and default is REQUIRED:
            raise self.error(None, f"the setting '{key}' is missing. Add it.")
        return plain(self._values[key]) if key in self else default

    def number(
        self,
        key: str,
        default: Any = REQUIRED,
        *,
        minimum: float | None = None,
        above: float | None = None,
        maximum: float | None = None,
    ) -> Any:
        """A setting that is a number.

        Parameters
        ----------
        key
            The setting's name.
        default
            What an absent setting gives. Without it, the setting is required.
        minimum, above, maximum
            Bounds on a number: at least, more than, and at most.

        Returns
        -------
        float
        """
        value = self.value(key, default)
        return self._number(key, value, minimum, above, maximum) if key in self else value

    def integer(
        self,
        key: str,
        default: Any = REQUIRED,
        *,
        minimum: float | None = None,
        above: float | None = None,
        maximum: float | None = None,
    ) -> Any:
        """A setting that is a whole number.

        Parameters
        ----------
        key
            The setting's name.
        default
            What an absent setting gives. Without it, the setting is required.
        minimum, above, maximum
            Bounds on a number: at least, more than, and at most.

        Returns
        -------
        int
        """
        value = self.value(key, default)
        if key not in self:
            return value
        self._number(key, value, minimum, above, maximum, whole=True)
        return int(value)

    def text(self, key: str, default: Any = REQUIRED, *, choices: Iterable[str] | None = None) -> Any:
        """A setting that is text.

        Parameters
        ----------
        key
            The setting's name.
        default
            What an absent setting gives. Without it, the setting is required.
        choices
            The only texts allowed.

        Returns
        -------
        str
        """
        value = self.value(key, default)
        return self._text(key, value, choices) if key in self else value

    def flag(self, key: str, default: Any = REQUIRED) -> Any:
        """A setting that is true or false.

        Parameters
        ----------
        key
            The setting's name.
        default
            What an absent setting gives. Without it, the setting is required.

        Returns
        -------
        bool
        """
        value = self.value(key, default)
        if key in self and not isinstance(value, bool):
            raise self._wrong(key, value, "true or false, without quotes")
        return value

    def numbers(
        self,
        key: str,
        default: Any = REQUIRED,
        *,
        length: int | None = None,
        minimum: float | None = None,
        above: float | None = None,
        maximum: float | None = None,
    ) -> Any:
        """A list of numbers. A lone number is a list of one.

        Parameters
        ----------
        key
            The setting's name.
        default
            What an absent setting gives. Without it, the setting is required.
        length
            How many there must be.
        minimum, above, maximum
            Bounds on a number: at least, more than, and at most.

        Returns
        -------
        list of float
        """
        if key not in self:
            return self.value(key, default)
        if length is not None and len(self._list(key)) != length:
            raise self._wrong(key, self._values[key], f"a list of {length} numbers")
        return [self._number(key, value, minimum, above, maximum) for value in self._list(key)]

    def texts(self, key: str, default: Any = REQUIRED, *, choices: Iterable[str] | None = None) -> Any:
        """A list of texts. A lone text is a list of one.

        Parameters
        ----------
        key
            The setting's name.
        default
            What an absent setting gives. Without it, the setting is required.
        choices
            The only texts allowed.

        Returns
        -------
        list of str
        """
        if key not in self:
            return self.value(key, default)
        known = None if choices is None else list(choices)
        return [self._text(key, value, known) for value in self._list(key)]

    def section(self, key: str) -> Settings:
        """The table under this key; empty if there is none.

        Parameters
        ----------
        key
            The section's name.

        Returns
        -------
        Settings
        """
        return self._section(key, self._values.get(key, {}), key)

    def sections(self, key: str) -> list[Settings]:
        """The tables under this key: none, one, or an array of them.

        Parameters
        ----------
        key
            The sections' name.

        Returns
        -------
        list of Settings
        """
        value = self._values.get(key, [])
        if not isinstance(value, list):
            return [self.section(key)]
        return [self._section(key, item, key, i) for i, item in enumerate(value)]

    def _section(self, key: str, value: Any, *address: str | int) -> Settings:
        if not isinstance(value, dict):
            raise self._wrong(key, value, f"a section of settings, as in [{key}]")
        return Settings(value, self.name, self._lines, (*self._address, *address))

    def _list(self, key: str) -> list[Any]:
        value = self._values[key]
        return value if isinstance(value, list) else [value]

    def _number(
        self,
        key: str,
        value: Any,
        minimum: float | None,
        above: float | None,
        maximum: float | None,
        whole: bool = False,
    ) -> float:
        if isinstance(value, bool) or not isinstance(value, int | float):
            raise self._wrong(
                key, value, "a number, without quotes" if isinstance(value, str) else "a number"
            )
        if abs(value) > 1e308 or math.isnan(value):
            raise self._wrong(key, value, "a finite number")
        for wrong, rule in broken_rules(np.array(float(value)), minimum, above, maximum, whole):
            if wrong:
                raise self._wrong(key, value, rule)
        return float(value)

    def _text(self, key: str, value: Any, choices: Iterable[str] | None) -> str:
        if isinstance(value, bool) or not isinstance(value, str | int):
            raise self._wrong(key, value, "text, in quotes")
        if re.search(r"[\b\f\r\n\t].*\.[A-Za-z]\w{1,6}$", str(value)):  # as in "data\rents.csv"
            raise self.error(key, f"{key} is {quoted(value)}, with a control character. {limits.BACKSLASH}")
        text = tidy(str(value))
        if choices is not None and text not in (known := list(choices)):
            raise self.error(key, f"{key} cannot be {quoted(text)}. {suggestion(text, known)}")
        return text

    def _wrong(self, key: str, value: Any, rule: str) -> InputError:
        shown = quoted(value) if isinstance(value, str) else quoted(value)[1:-1]
        return self.error(
            key, f"{key} is {shown.lower() if isinstance(value, bool) else shown}. It must be {rule}."
        )
