"""A land market as arrays, in the user's own units and order, and the way back to its labels.

Axes are always [zone, type] followed by agent, supplier or attribute.
"""

from collections import Counter
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.words import listing

Array = NDArray[Any]  # of floats
Mask = NDArray[np.bool_]
Positions = NDArray[np.intp]
NEGLIGIBLE = 1e-250  # of a dwelling: below this, floating point keeps too few digits to compare
UNREAD: Any = None  # a part of the data that is set before anyone uses it


class ReadOnly:
    """Base of dataclasses whose arrays must not change once they are shared."""

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            if isinstance(value := getattr(self, field.name), np.ndarray):
                value.flags.writeable = False


@dataclass(frozen=True, eq=False)
class Reach:
    """The weights exp(-decay travel), each row over its largest so that a steep decay cannot underflow."""

    travel: Array  # [from, to]; inf for an absent pair
    decay: float
    unit: Array | None = None  # [from]: the travel at which a weight is 1, if that is not the least

    @cached_property
    def nearest(self) -> Array:
        return np.nan_to_num(self.travel.min(axis=1), posinf=0.0) if self.unit is None else self.unit

    @property
    def log_largest(self) -> Array:
        """ln of each row's largest weight."""
        return -self.decay * self.nearest

    @cached_property
    def own(self) -> Array:
        """The weight of each zone in its own attributes."""
        return self._weights(self.travel.diagonal() - self.nearest)

    @cached_property
    def others(self) -> Array:
        """[from, to], with a diagonal of 0."""
        weights = self._weights(self.travel - self.nearest[:, None])
        np.fill_diagonal(weights, 0.0)
        return weights

    def spread(self, values: Array) -> Array:
        return self.own * values + self.others @ values

    def _weights(self, further: Array) -> Array:
        return np.exp(-self.decay * further) if self.decay else 1.0 * (further < np.inf)


@dataclass(frozen=True, eq=False)
class Attributes(ReadOnly):
    """Endogenous zone attributes (eq. 21). Each has two sums: all numerators, then all denominators."""

    names: pd.Index
    of_agents: Array  # [agent, sum]: what an occupant adds
    of_options: Array  # [zone, type, sum]: what a unit adds
    is_mean: Mask  # [attribute]; a total's denominator is unused
    typical: Array  # [attribute]: the region's mean, which stands in where a zone has nothing to average
    tastes: Array  # [agent, attribute]
    reaches: tuple[Reach | None, ...]  # for each attribute, the weights of other zones, if they count
    is_log: Mask  # [attribute]


@dataclass(frozen=True, eq=False)
class Regulations(ReadOnly):
    """Linear limits on stock and new units together (section 2.3.2)."""

    index: pd.MultiIndex  # regulation, zone and any groups of zones; "" where the limit does not name one
    zone: Positions  # -1 for a limit on several zones
    sign: Array  # +1 for a maximum, -1 for a minimum
    limit: Array
    weights: sparse.csr_array  # [regulation, zone x type]

    @cached_property
    def labels(self) -> list[tuple[str, ...]]:
        return list(self.index)

    @property
    def areas(self) -> list[tuple[str, tuple[str, ...]]]:
        """Each limit's regulation, with the label of its zone, or those of its groups, or none for the city.

        Where zones and groups are numbered, that may fit two limits. Each then has all its keys, blanks too.
        """
        short = [(name, (zone,) if zone else tuple(filter(None, rest))) for name, zone, *rest in self.labels]
        uses, whole = Counter(short), [(row[0], row[1:]) for row in self.labels]
        return [area if uses[area] == 1 else whole[k] for k, area in enumerate(short)]

    def find(self, regulation: str, *area: object) -> int:
        """The position of a limit, given its labels as in `areas`, or all of its keys."""
        keys, areas = tuple("" if label is None else str(label) for label in area), self.areas
        if (regulation, *keys) in self.labels:
            return self.labels.index((regulation, *keys))
        if (regulation, given := tuple(filter(None, keys))) in areas and len(keys) <= max(len(given), 1):
            return areas.index((regulation, given))
        place = ", ".join(given)
        twins = [str(row[1:]) for row in self.labels if tuple(filter(None, row)) == (regulation, *given)]
        if len(twins) > 1:
            remedy = f"Give the labels of {listing(list(map(str, self.index.names[1:])))}"
            raise InputError(f"'{regulation}' in '{place}' is several limits. {remedy}: {listing(twins)}.")
        remedy = suggestion(f"{regulation} in {place}", [f"{name} in {', '.join(at)}" for name, at in areas])
        raise InputError(f"There is no regulation '{regulation}' in '{place or 'the whole city'}'. {remedy}")


@dataclass(frozen=True, eq=False)
class Quota(ReadOnly):
    """One side of a constraint from a user's Pyomo model: weighted new units and agents <= `limit`."""

    name: str
    per_unit: sparse.csr_array  # [1, zone x type x supplier]: the weight of a new unit
    per_agent: sparse.csr_array  # [1, zone x type x agent]
    limit: float
    equality: bool = False
    implied: bool = False  # other conditions fix its left side, so it is checked but has no price
    per_stock: Array | float = 0.0  # [zone x type]: the room that pulling a unit down would make


@dataclass(frozen=True, eq=False)
class Cutoffs(ReadOnly):
    """Rents at which bidders drop out of an auction, in the units of the rents that they are set against."""

    ceilings: Array  # [agent] or [zone, type, agent]: the rent at which half stay in; inf if all always do
    softness: float

    def raised(self, subsidies: Array) -> "Cutoffs":
        return Cutoffs(self.ceilings + subsidies, self.softness)


@dataclass(frozen=True)
class RentLevel:
    """What fixes absolute rents: the mean rent (eq. 14), or the rent of one `option` (eq. 15)."""

    rent: float
    option: tuple[int, int] | None = None
    agent: int | None = None  # a mean holds in this agent's submarket, or else in each
    supply_curve: tuple[float, float] | None = None  # units supplied at `rent`, and their elasticity


@dataclass(frozen=True, eq=False)
class LandData(ReadOnly):
    """Everything that the equilibrium depends on."""

    agents: pd.Index
    zones: pd.Index
    types: pd.Index
    suppliers: pd.Index
    mu: float
    lambda_: float
    counts: Array  # [agent]
    incomes: Array | None  # [agent]
    exists: Mask  # [zone, type]
    stock: Array  # [zone, type]
    stayers: Array | None  # [zone, type, agent]: neighbours who do not bid, in units that are not for let
    allowed: Mask  # [zone, type, agent]
    bids: Array  # [zone, type, agent]: the exogenous part of b2
    subsidies: Array  # [zone, type, agent]
    costs: Array  # [zone, type, supplier]
    construction_subsidies: Array  # [zone, type, supplier]
    free_entry: bool
    sizes: Array  # [zone, type]: what building is proportional to, with the years that it has
    years: float  # those years
    shares: Array | None  # [supplier]
    regulations: Regulations
    rent_levels: tuple[RentLevel, ...]
    quotas: tuple[Quota, ...] = ()
    mechanisms: tuple[Any, ...] = ()  # each a `Mechanism`, which is defined in terms of this class
    # What built-in mechanisms set as they are read:
    attributes: Attributes = UNREAD
    reserves: Array = UNREAD  # [zone, type]: reserve rents; -inf where a unit is never vacant
    owner_taxes: Array = UNREAD  # [zone, type]
    cutoffs: Cutoffs | None = None  # by agent, and before any subsidy
    mobile: Mask | None = None  # [agent]: its number answers to its bid level
    at_risk: Mask | None = None  # [zone, type]: some of its stock is pulled down

    def including(self, *mechanisms: Any, **changes: Any) -> "LandData":
        return replace(self, mechanisms=(*self.mechanisms, *mechanisms), **changes)

    def with_policy(self, subsidies: Array, construction_subsidies: Array, limits: Array) -> "LandData":
        """With these added. They may be traced, or hold Pyomo expressions."""
        return replace(
            self,
            subsidies=self.subsidies + subsidies if self.subsidies.any() else subsidies,
            construction_subsidies=self.construction_subsidies + construction_subsidies,
            regulations=replace(self.regulations, limit=self.regulations.limit + limits),
        )

    @property
    def standing(self) -> Array:
        """Units that are there before anything is built, [zone, type]."""
        return self.stock if self.stayers is None else self.stock + self.stayers.sum(axis=2)

    def limit_label(self, k: int | np.integer) -> tuple[str, ...]:
        """The name and place of a limit. The quotas follow the regulations."""
        rules, n = self.regulations, len(self.regulations.limit)
        return rules.labels[k] if k < n else (self.quotas[k - n].name, *[""] * (rules.index.nlevels - 1))

    def describe_limit(self, k: int | np.integer) -> str:
        """As in "'cap' in county 'north'"."""
        name, *labels = self.limit_label(k)
        if k >= len(self.regulations.limit):
            return f"the constraint '{name}'"
        named = zip(self.regulations.index.names[1:], labels, strict=True)
        places = [f"'{label}'" if key == "zone" else f"{key} '{label}'" for key, label in named if label]
        return f"'{name}' in {' and '.join(places) or 'the whole city'}"

    def describe_limits(self, positions: Positions) -> str:
        """Empty if there are none."""
        return listing([self.describe_limit(k) for k in positions])

    def describe_options(self, options: Any) -> str:
        """Those of a mask [zone, type], as in "'flat' in 'north'". Empty if there are none."""
        return listing([f"'{self.types[v]}' in '{self.zones[z]}'" for z, v in np.argwhere(options)])

    @property
    def population(self) -> Array:
        """Those who bid and stayers together, [agent]."""
        return self.counts if self.stayers is None else self.counts + self.stayers.sum(axis=(0, 1))


def by_option(data: LandData, values: Array) -> pd.DataFrame:
    """Zones down, types across."""
    return pd.DataFrame(values, index=data.zones, columns=data.types, copy=True)


def option_table(data: LandData, **columns: Array) -> pd.DataFrame:
    """Arrays [zone, type] as columns, with a row for each option that exists."""
    options = pd.MultiIndex.from_product([data.zones, data.types])[data.exists.ravel()]
    return pd.DataFrame({name: values[data.exists] for name, values in columns.items()}, options)


def by_agent(data: LandData, values: Array, name: str) -> pd.Series:
    """A series over agent, zone and type, for the options that exist."""
    return _long(data, data.agents, values, name)


def by_supplier(data: LandData, values: Array, name: str) -> pd.Series:
    """A series over supplier, zone and type, for the options that exist."""
    return _long(data, data.suppliers, values, name)


def _long(data: LandData, first: pd.Index, values: Array, name: str) -> pd.Series:
    zones, types = np.nonzero(data.exists)
    own, option = np.divmod(np.arange(len(first) * len(zones)), len(zones))
    levels: Any = [first, data.zones, data.types]
    codes: Any = [own, zones[option], types[option]]
    index = pd.MultiIndex(levels, codes, names=[first.name, "zone", "type"])
    return pd.Series(values[zones, types].T.ravel(), index, name=name)
