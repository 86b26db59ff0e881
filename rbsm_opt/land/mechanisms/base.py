"""What a mechanism is, and how the engine calls one.

A mechanism adds a term to bids or to costs, as a function of the city:

    B[h, v, i] += bid(city),        cost[v, i] += cost(city)

The engine calls the same function on numbers, on arrays that autograd traces, and on Pyomo expressions.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from math import prod
from typing import Any, ClassVar, Self

import numpy as np
from autograd.tracer import isbox

from rbsm_opt.core.units import Units
from rbsm_opt.errors import InputError, RbsmError
from rbsm_opt.land.arithmetic import Operand, Symbolic, Traced, constant, gathered, only, quietly
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.reader import MONEY, TYPE, ZONE, Reader
from rbsm_opt.tables import Table
from rbsm_opt.tables.schema import Number, TableSchema, ValueTable
from rbsm_opt.tables.sections import Section

AXES = {"bid": "zone x type x agent", "cost": "zone x type"}


class Mechanism:
    """A piece of economics to add to a land market, with `market.replace(mechanisms=[...])`.

    Subclass it, and define `bid`, `cost` or both with NumPy's functions, in your own units. Everyone takes
    these terms as given. Every formulation, the check, welfare, policy and forecasts then include them.

    Build arrays with `np.where` or `np.stack`, and not by assigning to elements. `clearing` also turns the
    term into algebra, and refuses the few functions that have none, such as `max` over an axis. A term need
    not be finite where nobody may bid or build, but a jump in it may leave no equilibrium. A taste for
    company may give several. No code runs from a file, so `save` refuses a market that has your mechanism.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> class Crowding(Mechanism):
    ...     def bid(self, city):
    ...         return -0.02 * city.located.sum(axis=(1, 2), keepdims=True)
    >>> plain = rb.load("models/prototype").replace(regulations=None)
    >>> markets = plain, plain.replace(mechanisms=[Crowding()])
    >>> [round(market.solve().totals("zone")["agents"].max()) for market in markets]
    [25, 22]
    """

    def bid(self, city: City) -> Any:
        """The money that is added to bids. By default, none.

        Parameters
        ----------
        city
            Its `located`, `units`, `new` and `rent`, as they would be at a trial point.

        Returns
        -------
        array
            It must broadcast to zone x type x agent. Leave an axis at length 1 if the term does not vary
            along it, which is faster.
        """
        return 0.0

    def cost(self, city: City) -> Any:
        """The money that is added to the cost of a new unit. By default, none.

        Parameters
        ----------
        city
            As for `bid`.

        Returns
        -------
        array
            It must broadcast to zone x type, or with three axes to zone x type x supplier.
        """
        return 0.0

    def welfare(self, city: City) -> Any:
        """What the mechanism adds to welfare. By default, sum(movers * bid) - sum(new * cost).

        That is right for an externality, which every agent or unit bears in full. Override it if the term is
        borne by the marginal one alone, or is a transfer.

        Parameters
        ----------
        city
            As for `bid`.

        Returns
        -------
        float
            In money.
        """
        gain = weighted(city.movers, self.bid(city)) if defines(self, "bid") else 0.0
        if defines(self, "cost"):
            return gain - weighted(city.new_units, _in_three_axes(self.cost(city), "cost"))
        return gain


@dataclass(frozen=True)
class Restated:
    """A mechanism's part in the conditions of equilibrium, as the check takes it."""

    bid: Array | float = 0.0
    cost: Array | float = 0.0  # [zone, type, supplier]
    empty: Array | float = 0.0  # [zone, type]: the share of units that it keeps off the market
    growth: Array | float = 0.0  # [agent]: ln of what it multiplies each count by
    errors: dict[str, Array] = field(default_factory=dict)  # in conditions of its own, by name


class BuiltIn(Mechanism):
    """A mechanism that a model folder can ask for. It has one line in `BUILT_IN`."""

    Settings: ClassVar[type[Section] | None] = None  # its keys in `model.toml`
    tables: ClassVar[dict[str, TableSchema]] = {}
    unsupported: ClassVar[tuple[str, ...]] = ()  # the formulations that cannot hold it
    needs_free_entry: ClassVar[bool] = False
    is_paid: ClassVar[bool] = True  # whether its cost is spent, and not merely reckoned with
    # If so it is part of the `Economy`, where solvers handle it faster than they would its `bid` or `cost`.
    is_structural: ClassVar[bool] = False
    # If so its bid is by zone and cluster and depends on all zones, which the engine need not test for.
    spans_zones: ClassVar[bool] = False

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        """The data with this mechanism, if the model asks for it."""
        raise NotImplementedError

    @classmethod
    def of(cls, data: LandData) -> Self | None:
        return next((one for one in data.mechanisms if isinstance(one, cls)), None)

    @classmethod
    def name(cls) -> str:
        """As a sentence has it, such as "rising costs"."""
        return re.sub(r"\B([A-Z])", r" \1", cls.__name__).lower()

    def check(self, city: City) -> Restated | None:
        """Its equation a second time, from the input and the answer alone. It calls no solver's code.

        One that is structural may leave this to its `bid` and `cost`, since no solver calls those.
        """
        return None

    def surplus(self, city: City) -> Any:
        """What one agent of each cluster gains beyond the fall in its bid level."""
        return 0.0

    def burdens(self, city: City) -> dict[str, Array]:
        """Further columns for the table of rent burdens, [agent]."""
        return {}

    def notes(self, city: City, units: Units) -> Iterable[str]:
        """Sentences for a result's printout."""
        return ()

    def warnings(self, city: City) -> Iterable[str]:
        """What a reader should be told, although every condition holds."""
        return ()


def option_values(name: str, meaning: str, unit: str = MONEY, **rules: Any) -> dict[str, TableSchema]:
    """The `tables` of a mechanism that takes one value table, by zone and type."""
    return {name: ValueTable.over({"zone": ZONE, "type": TYPE}, Number(meaning, unit=unit, **rules))}


def require_free_entry(data: LandData, source: Section | Table) -> None:
    if not data.free_entry:
        raise source.error(None, 'this needs free entry. Set entry = "free" under [supply], or remove it.')


def restated(mechanism: Mechanism, city: City) -> Restated:
    """By its own `check`, or failing that by its hooks at the answer."""
    own = mechanism.check(city) if isinstance(mechanism, BuiltIn) else None
    return own or Restated(evaluate(mechanism, "bid", city), evaluate(mechanism, "cost", city))


def built_ins(data: LandData) -> list[BuiltIn]:
    return [one for one in data.mechanisms if isinstance(one, BuiltIn)]


def carried(data: LandData) -> list[Mechanism]:
    """The mechanisms whose terms the engine carries as unknowns of their own."""
    return [one for one in data.mechanisms if not (isinstance(one, BuiltIn) and one.is_structural)]


def defines(mechanism: Mechanism, hook: str) -> bool:
    return getattr(getattr(mechanism, hook), "__func__", None) is not getattr(Mechanism, hook)


def weighted(quantities: Array, term: Array) -> Array:
    """The sum of their products. Where there is nothing to weigh, the term need not be finite."""
    return (quantities * only(constant(quantities) != 0, term + np.zeros(quantities.shape))).sum()


class _AsSeen:
    """A city as a mechanism sees it: with the stayers, safe from being written to, and in NumPy's terms."""

    def __init__(self, city: City) -> None:
        self._city = city

    def __getattr__(self, name: str) -> Any:
        city = self._city
        values = getattr(city, "residents" if name == "located" else name)
        if name == "units" and city.data.stayers is not None:
            values = values + city.data.stayers.sum(axis=2)
        if isinstance(values, np.ndarray):
            values = np.broadcast_to(values, values.shape)  # a view that is read-only
        return Traced(values) if isbox(values) else values


@quietly
def evaluate(mechanism: Mechanism, hook: str, city: City) -> Any:
    """A hook's value, of the same kind as the city's arrays. Terms have three axes."""
    name = f"{type(mechanism).__name__}.{hook}"
    try:
        values = gathered(getattr(mechanism, hook)(_AsSeen(city)))
        if values is None:
            raise TypeError("it returns nothing")
        values = values if isinstance(values, Operand) or isbox(values) else np.asarray(values, float)
    except RbsmError:
        raise
    except Exception as error:
        remedy = "Write it with NumPy's functions on the city's arrays, without assigning to elements."
        if isinstance(city.new_units, Symbolic):
            remedy = "The formulation clearing states it in Pyomo. Rewrite it, or use reduced or newton."
        raise InputError(f"{name} failed: {type(error).__name__}: {error}. {remedy}") from error
    if hook in AXES:
        _require_shape(name, hook, values.shape, city.data)
        values = _in_three_axes(values, hook)
    elif hook == "welfare" and values.shape:
        raise InputError(f"{name} returns an array of shape {values.shape}. Add it up to one number.")
    return values.values if isinstance(values, Traced) else values


def _in_three_axes(values: Any, hook: str) -> Any:
    shape = np.shape(values)
    if hook == "cost" and len(shape) < 3:
        shape = (*shape, 1)
    return np.reshape(values, (1,) * (3 - len(shape)) + shape)


def _require_shape(name: str, hook: str, shape: tuple[int, ...], data: LandData) -> None:
    """NumPy matches axes from the right, so values by zone could pass for values by type or by agent."""

    def fit(lengths: tuple[int, ...]) -> bool:
        return len(shape) == len(lengths) and all(n in (1, m) for n, m in zip(shape, lengths, strict=True))

    whole = data.bids.shape if hook == "bid" else data.costs.shape[: max(len(shape), 2)]
    axes = f"{AXES[hook]}, which is {whole[: 3 if hook == 'bid' else 2]}"
    if not fit(whole[max(len(whole) - len(shape), 0) :]):
        cause = f"which does not broadcast to {axes}"
    elif len(shape) < len(whole) and prod(shape) > 1 and fit(whole[: len(shape)]):
        cause = f"which could stand for either end of {axes}"
    else:
        return
    more = ", None" if hook == "bid" else ""
    remedy = f"Give it every axis, with keepdims=True or as in values[:, None{more}]."
    raise InputError(f"{name} returns an array of shape {shape}, {cause}. {remedy}")
