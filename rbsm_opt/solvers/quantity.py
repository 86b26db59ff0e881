"""The quantities that users write constraints on. A city has millions, so little is done until it must be."""

import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from typing import Any, NoReturn

from pyomo.core.base.expression import ExpressionData, IndexedExpression
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice

from rbsm_opt.errors import InputError


def _refuse_assignment(self: Any, *_: Any, **__: Any) -> NoReturn:
    raise InputError(
        f"'{self.name}' follows from the solution, so it cannot be set, fixed, bounded or deleted. "
        "Add a constraint on it instead."
    )


class Member(ExpressionData):
    """One entry of a `Quantity`."""

    __slots__ = ("_written",)
    _written: Any
    set_value = fix = setlb = setub = _refuse_assignment

    @property
    def _arg(self) -> Any:
        """Pyomo's slot for the expression. A deferred one is written out when it is first read."""
        if self._written is None:
            self._written = self.parent_component().meaning(self._index)
        return self._written

    @_arg.setter
    def _arg(self, expression: Any) -> None:
        self._written = expression

    def __getstate__(self) -> list[Any]:
        """Copying writes nothing out."""
        return [self.parent_component(), self._index, self._written]

    def __setstate__(self, state: list[Any]) -> None:
        quantity, self._index, self._written = state  # type: ignore[misc]
        self._component = None if quantity is None else weakref.ref(quantity)  # type: ignore[misc]


class _Narrowed:
    """A quantity as one slice sees it. Pyomo would try every key, for each zone's slice."""

    def __init__(self, quantity: "Quantity", labels: dict[int, Any]) -> None:
        self._quantity, self._labels = quantity, labels

    def keys(self, *_: Any) -> Iterator[Any]:
        return iter(self._quantity.keys_with(self._labels))

    def __getitem__(self, index: Any) -> Any:
        return self._quantity[index]

    def __contains__(self, index: Any) -> bool:
        return index in self._quantity

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(self._quantity, name)


class Quantity(IndexedExpression):
    """A read-only indexed expression whose members are made on first use, since a city has millions."""

    __setitem__ = __delitem__ = set_value = clear = fix = setlb = setub = _refuse_assignment

    def __init__(self, *sets: Any, doc: str) -> None:
        super().__init__(*sets, doc=doc)
        self._definition: Callable[..., Any] | None = None
        self._deferred = False
        self._groups: dict[tuple[int, ...], dict[tuple[Any, ...], list[Any]]] = {}

    def define(self, definition: Callable[..., Any], *, deferred: bool = False) -> None:
        """Give every member, 0 until then, a new meaning. Constraints that use them follow.

        `definition` takes the labels. It must be a method: a closure would tie a clone to the original.
        If `deferred`, it is called only for the members that are evaluated.
        """
        self._definition, self._deferred = definition, deferred
        for index, member in self._data.items():
            member._arg = None if deferred else self.meaning(index)

    def keys_with(self, labels: dict[int, Any]) -> list[Any]:
        """The indices that have these labels at these positions."""
        if (positions := tuple(labels)) not in self._groups:
            groups = self._groups[positions] = {}
            for index in self:
                key = index if isinstance(index, tuple) else (index,)
                groups.setdefault(tuple(key[n] for n in positions if n < len(key)), []).append(index)
        return self._groups[positions].get(tuple(labels.values()), [])

    def __getitem__(self, index: Any) -> Any:
        found = super().__getitem__(index)
        if not isinstance(found, IndexedComponent_slice):
            return found
        _, labels, *wildcards = found._call_stack[0][1]
        return IndexedComponent_slice(_Narrowed(self, labels or {}), labels, *wildcards)

    def meaning(self, index: Any) -> Any:
        labels = index if isinstance(index, tuple) else (index,)
        return 0.0 if self._definition is None else self._definition(*labels)

    def _getitem_when_not_present(self, index: Any) -> Member:
        member = self._data[index] = Member(None if self._deferred else self.meaning(index), self)
        member._index = index
        return member

    def construct(self, data: Any = None) -> None:
        self._constructed = True
        for anonymous in self._anonymous_sets or ():
            anonymous.construct()

    def keys(self, sort: Any = None, ordered: Any = None) -> Iterator[Any]:
        return iter(self.index_set())

    def __len__(self) -> int:
        return len(self.index_set())

    def __contains__(self, index: Any) -> bool:
        return index in self.index_set()

    def display(self, *arguments: Any, **options: Any) -> None:
        self.defined()
        super().display(*arguments, **options)

    def _pprint(self) -> tuple[Any, ...]:
        heading, _, *columns = super()._pprint()
        return heading, self.defined(), *columns

    def defined(self) -> Iterable[tuple[Any, Member]]:
        """Every member that has a meaning."""
        for index in self:
            with suppress(InputError):
                self[index]
        return self._data.items()
