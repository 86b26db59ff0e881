"""A land market as arrays, in the user's own units and order.

Axes are always [zone, type] followed by agent, supplier or attribute.
"""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[Any]  # of floats
Mask = NDArray[np.bool_]
Positions = NDArray[np.intp]

NEGLIGIBLE = 1e-250  # of a dwelling: below this, floating point keeps too few digits to compare


class ReadOnly:
    """Base of dataclasses whose arrays must not change once they are shared."""

    def __post_init__(self) -> None:
        for field in fields(self):  # type: ignore[arg-type]
            if isinstance(value := getattr(self, field.name), np.ndarray):
                value.flags.writeable = False


@dataclass(frozen=True, eq=False)
class Attributes(ReadOnly):
    """Endogenous zone attributes (eq. 21): what each occupant and each unit adds to them."""

    names: pd.Index
    of_agents: Array  # [agent, attribute]
    of_options: Array  # [zone, type, attribute]
    is_mean: Mask  # [attribute]: per unit in the zone, or else a total
    tastes: Array  # [agent, attribute]


@dataclass(frozen=True, eq=False)
class Regulations(ReadOnly):
    """Linear limits on stock and new units together (section 2.3.2)."""

    index: pd.MultiIndex  # (regulation, zone); the zone is "" for a city-wide limit
    zone: Positions  # -1 for a city-wide limit
    sign: Array  # +1 for a maximum, -1 for a minimum
    limit: Array
    weights: sparse.csr_array  # [regulation, zone x type]

    @cached_property
    def labels(self) -> list[tuple[str, ...]]:
        return list(self.index)


@dataclass(frozen=True, eq=False)
class Quota(ReadOnly):
    """One side of a constraint from a user's Pyomo model: weighted new units and agents <= `limit`."""

    name: str
    per_unit: sparse.csr_array  # [1, zone x type x supplier]: the weight of a new unit
    per_agent: sparse.csr_array  # [1, zone x type x agent]
    limit: float
    equality: bool = False
    implied: bool = False  # other conditions fix its left side, so it is checked but has no price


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
    shares: Array | None  # [supplier]
    economies: (
        Array  # [3, supplier]: fall in unit cost per unit in the option, the zone's rest, the type's rest
    )
    anticipation: float
    attributes: Attributes
    regulations: Regulations
    reserve_rent: float | None
    rent_levels: tuple[RentLevel, ...]
    quotas: tuple[Quota, ...] = ()

    @property
    def standing(self) -> Array:
        """Units that are there before anything is built, [zone, type]."""
        return self.stock if self.stayers is None else self.stock + self.stayers.sum(axis=2)

    def limit_label(self, k: int | np.integer) -> tuple[str, ...]:
        """The name and zone of a limit. The quotas follow the regulations."""
        n = len(self.regulations.limit)
        return self.regulations.labels[k] if k < n else (self.quotas[k - n].name, "")

    def describe_limit(self, k: int | np.integer) -> str:
        name, zone = self.limit_label(k)
        if k >= len(self.regulations.limit):
            return f"the constraint '{name}'"
        return f"'{name}' in '{zone}'" if zone else f"'{name}' in the whole city"
