"""People move in, or set up a household, where life is cheaper than their alternative.

    n[h] = H[h] exp(-rate[h] (level[h] - outside[h]))

n takes the place of the count H in the auction and in the balance of agents. Solvers work with the level
plus ln(n / H) / mu, which is all that the auction sees of both. Welfare gains

    (n - H) (outside - (1 - euler) / mu) - (n ln(n / H) - n + H) / rate

whose slope is the level's, so that the market still maximises it. It is concave while each rate is below mu.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field

from rbsm_opt.core.units import Units
from rbsm_opt.land.arithmetic import x_log_x
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData, Positions
from rbsm_opt.land.mechanisms.base import BuiltIn, Restated, require_free_entry
from rbsm_opt.land.reader import MONEY, Reader
from rbsm_opt.tables.sections import Section, setting
from rbsm_opt.words import amount, names


class MigrationSettings(Section):
    rate: Annotated[float, Field(ge=0)] | str = setting(
        "The share of a cluster that leaves as its bid level rises by 1. A number or a column of `agents`",
        unit="per money",
    )
    outside: float | str = setting(
        "The bid level at which a cluster has its `count`, such as its level without migration. "
        "A number or a column of `agents`",
        unit=MONEY,
    )


@dataclass(frozen=True, eq=False)
class Migration(BuiltIn):
    rates: Array  # [agent]; 0 for an empty cluster
    outside: Array  # [agent]

    class Settings(Section):
        migration: MigrationSettings | None = setting(
            "Agents come and go as the region gets cheaper or dearer. Needs free entry", None
        )

    is_structural = needs_free_entry = True
    unsupported = ("fixed-point",)

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        if (rule := reader.settings.migration) is None:
            return data
        require_free_entry(data, rule)
        rates = reader.amounts(rule, "rate", minimum=0) * (data.counts > 0)
        if (restless := rates >= data.mu).any():
            cause = f"the rate of {names(data.agents[restless])} is not below mu, {data.mu:g}"
            effect = "the more they bid the fewer homes they would take"
            raise rule.error("rate", f"{cause}, so {effect}. Lower the rate, or raise mu.")
        outside = reader.amounts(rule, "outside", needed=rates > 0)
        return data.including(cls(rates, outside), mobile=rates > 0)

    def welfare(self, city: City) -> Any:
        data, mobile = city.data, self.rates > 0
        usual, counts = data.counts[mobile], city.counts[mobile]
        worth = self.outside[mobile] - (1 - np.euler_gamma) / data.mu
        reluctance = (usual * x_log_x(counts / usual) - counts + usual) / self.rates[mobile]
        return ((counts - usual) * worth - reluctance).sum()

    def check(self, city: City) -> Restated:
        above = np.where(self.rates > 0, city.levels - self.outside, 0.0)
        return Restated(growth=-self.rates * above)

    def notes(self, city: City, units: Units) -> Iterator[str]:
        usual = city.data.counts.sum()
        if abs(arrivals := city.counts.sum() - usual) > 1e-6 * usual:
            more = "more" if arrivals > 0 else "fewer"
            yield f"By migration that is {amount(abs(arrivals))} {more} than the clusters' counts."

    def warnings(self, city: City) -> Iterator[str]:
        usual, counts = city.data.counts, city.counts
        if (far := (counts > 2 * usual) | (counts < usual / 2)).any():
            remedy = "Check that outside holds their bid levels in a solve without [migration]."
            yield f"Migration more than doubles or halves {names(city.data.agents[far])}. {remedy}"


def same_people(one: LandData, other: LandData) -> bool:
    """Whether two markets draw on the same clusters, with the same alternatives."""

    def described(data: LandData) -> Array:
        rule, order = Migration.of(data), data.agents.argsort()
        rates, outside = (rule.rates, rule.outside * (rule.rates > 0)) if rule else (0 * data.counts,) * 2
        return np.array([data.counts, rates, outside])[:, order]

    return set(one.agents) == set(other.agents) and np.allclose(described(one), described(other), 1e-9, 0)


@dataclass(frozen=True, eq=False)
class Mobility:
    """ln(n / H) = -elasticities (levels - outside), in a solver's scaled levels. All 0 without migration."""

    elasticities: Array  # [agent]
    outside: Array

    @classmethod
    def of(cls, data: LandData, agents: Positions, level_origin: Array) -> Self:
        if (migration := Migration.of(data)) is None:
            return cls(0 * level_origin, 0 * level_origin)
        rates = migration.rates[agents]
        return cls(rates / (data.mu - rates), data.mu * (migration.outside[agents] - level_origin))

    def growth(self, levels: Array) -> Array:
        """ln(n / H)."""
        return (self.outside - levels) * self.elasticities

    def in_auction(self, levels: Array) -> Array:
        """From scaled bid levels to a solver's, which hold the growth too."""
        return (levels + self.elasticities * self.outside) / (1 + self.elasticities)
