"""What a market gets from its schema: loading, copies of its input, and `replace`."""

from __future__ import annotations

from collections.abc import Mapping
from keyword import iskeyword
from os import PathLike
from typing import Any, ClassVar, Self, TypeVar

import pandas as pd

from rbsm_opt.core import Market
from rbsm_opt.core.formats import plain
from rbsm_opt.core.sources import files_read
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables.folder import Folder
from rbsm_opt.tables.inputs import Inputs
from rbsm_opt.tables.names import quoted
from rbsm_opt.tables.options import TableOptions
from rbsm_opt.tables.schema import Schema
from rbsm_opt.tables.table import vouched

Kind = TypeVar("Kind", bound=Market)


class DeclaredMarket(Market):
    """A market whose tables and settings are those of `_schema`. A subclass reads them in `_interpret`."""

    _schema: ClassVar[Schema]
    _inputs: Inputs

    @classmethod
    def load(cls, path: str | PathLike[str]) -> Self:
        """Read a model folder of this kind.

        Parameters
        ----------
        path
            The folder, or its `model.toml`.

        Returns
        -------
        Market
            A market of this class. A folder of another kind is an `InputError`.
        """
        folder = Folder(path)
        if folder.kind != cls.kind:
            raise InputError(
                f"model.toml: the model is of kind {quoted(folder.kind)}, and {cls.__name__} reads only "
                f"'{cls.kind}'. Use rbsm_opt.load, which reads any kind."
            )
        return opened(cls, folder)

    @classmethod
    def from_folder(cls, folder: Folder) -> Self:
        declared = cls._schema.tables
        settings = dict(folder.settings)
        for name in (name for name in declared if declared[name].named_by_setting and name in settings):
            options = TableOptions.checked({"file": settings.pop(name)}, "model.toml", name)
            folder._name_file(name, str(options.file))
        folder._expect(list(declared), [name for name, table in declared.items() if table.required])
        tables = {
            name: (table.matrices and folder._matrices(name))
            or (folder.table(name) if table.required else folder.optional(name))
            for name, table in declared.items()
        }
        market = cls.__new__(cls)
        market._look_in(folder)
        market._start(tables, settings, "model.toml")
        return market

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: self._inputs.frame(name) for name in self._inputs.tables}

    @property
    def settings(self) -> dict[str, Any]:
        return dict(plain(self._settings))

    def replace(self, **changes: Any) -> Self:
        """A new market with some tables or settings replaced.

        Parameters
        ----------
        **changes
            New values, named as in the constructor, such as a land market's `start`. None removes an
            optional one.

        Returns
        -------
        Market
            Of the same kind.

        Examples
        --------
        >>> import rbsm_opt as rb
        >>> city = rb.load("models/prototype")
        >>> city.replace(mu=2).mu, city.mu
        (2.0, 4.0)
        """
        market = type(self).__new__(type(self))
        for name, old in self._inputs.tables.items():  # what was vouched for stays so when it is edited
            if old._origin.is_vouched and isinstance(frame := changes.get(name), pd.DataFrame):
                changes[name] = vouched(frame, "as_is")
        market._construct({**self._parts(), **self.settings, **changes})
        market._home, market._read = self._home, self._read
        return market

    def _shapes(self) -> dict[str, bytes]:
        if self._home is None or "zones" not in self._schema.tables:
            return {}
        from rbsm_opt.tables.shapes import files_in

        return files_in(self._home, self._inputs.labels("zones"))

    def _parts(self) -> dict[str, Any]:
        """What `replace` hands on besides the settings."""
        return dict(self._inputs.tables)

    def _construct(self, arguments: Mapping[str, Any]) -> None:
        """Read tables and settings given by keyword, with `lambda_` for `lambda`."""
        named = {key.rstrip("_") if iskeyword(key.rstrip("_")) else key: arguments[key] for key in arguments}
        known = [*self._schema.tables, *self._schema.settings.names()]
        for name in named:
            if name not in known:
                remedy = suggestion(name, known)
                raise InputError(f"A {self.kind} market has no table or setting '{name}'. {remedy}")
        tables = {name: named.pop(name) for name in list(named) if name in self._schema.tables}
        self._start(tables, named, "settings")

    def _start(self, tables: Mapping[str, Any], settings: Mapping[str, Any], source: str) -> None:
        self._settings = {key: plain(value) for key, value in settings.items() if value is not None}
        self._inputs = Inputs(self._schema, tables)
        self._inputs.settings = self._schema.settings.checked(self._settings, source)
        self._interpret(self._inputs)
        self._inputs.review()
        for table in self._inputs.tables.values():  # a later change may leave one with a gap
            table._origin.is_computed = False

    def _look_in(self, folder: Folder) -> None:
        """Note whatever else of its folder the market may need to interpret its tables."""

    def _interpret(self, inputs: Inputs) -> None:
        raise NotImplementedError


def opened(kind: type[Kind], folder: Folder) -> Kind:
    """The market in a folder, which remembers where that is."""
    with files_read() as read:
        market = kind.from_folder(folder)
    home = folder.path.resolve()
    vars(market).update(folder=home, _home=home, _read=tuple(read))  # markets may be frozen
    return market
