"""Agents drop out of an auction as its rent passes what they can afford.

    phi[h, v, i] = 1 / (1 + exp((r[v, i] - subsidy[h, v, i] - share[h] income[h]) / softness))
    B[h, v, i]  += ln(phi[h, v, i]) / mu

Everyone is still housed: a cluster that can afford little gets a higher level, and crowds into the cheapest
options. The term depends on the option's own rent alone, so the auction solves for it, as its `Cutoffs`.

It makes nobody's home worth less, so it is no part of welfare. The market then no longer maximises welfare,
and no convex program states it.
A cluster's benefit is the change in what its homes are worth, less their rent.
"""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field

from rbsm_opt.core.units import Units
from rbsm_opt.land.arithmetic import only
from rbsm_opt.land.city import City, mean_by_cluster
from rbsm_opt.land.data import Array, Cutoffs, LandData
from rbsm_opt.land.mechanisms.base import BuiltIn
from rbsm_opt.land.reader import AMONG, MONEY, Among, Reader
from rbsm_opt.tables.sections import Section, setting
from rbsm_opt.words import names


class BudgetSettings(Section):
    share: Annotated[float, Field(gt=0)] | str = setting("The part of income that can go on rent")
    softness: float = setting("How gradually agents drop out around that rent", unit=MONEY, gt=0)
    among: Among = setting(AMONG, {})


class Budgets(BuiltIn):
    class Settings(Section):
        budget: BudgetSettings | None = setting("What agents can afford. It needs absolute rents", None)

    is_structural = True
    unsupported = ("entropy", "dual", "fixed-point")

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        rule, agents = reader.settings.budget, reader.inputs["agents"]
        if rule is None:
            return data
        bound = reader.among(rule, rule.among, "agents")
        limits = reader.amounts(rule, "share", needed=False, minimum=0) * agents["income"]
        if (lacking := bound & ~(limits > 0) & (data.counts > 0)).any():
            cause = f"incomes and shares must be above 0, unlike those of {names(data.agents[lacking])}"
            raise rule.error(None, f"{cause}. Give them, or leave those clusters out with among.")
        ceilings = np.where(bound & (limits > 0), limits, np.inf)
        return data.including(cls(), cutoffs=Cutoffs(ceilings, rule.softness))

    def bid(self, city: City) -> Array:
        ceilings, softness = _cutoffs(city)
        has_budget = ceilings < np.inf
        overspent = city.rent[..., None] - city.data.subsidies - only(has_budget, ceilings)
        return has_budget * np.logaddexp(0.0, overspent / softness) / -city.data.mu

    def welfare(self, city: City) -> float:
        return 0.0

    def surplus(self, city: City) -> Array:
        """A budget raises the bid level without raising what is paid, and this takes that out again."""
        return -mean_by_cluster(city, self.bid(city))

    def burdens(self, city: City) -> dict[str, Array]:
        ceilings = _cutoffs(city)[0]
        above = mean_by_cluster(city, city.rent[..., None] - city.data.subsidies > ceilings)
        limits = np.where(ceilings < np.inf, ceilings, np.nan)
        return {"limit": limits, "above_limit": np.where(limits * city.data.counts > 0, above, np.nan)}

    def notes(self, city: City, units: Units) -> Iterator[str]:
        shares, data = np.nan_to_num(self.burdens(city)["above_limit"]), city.data
        if shares.max() < 0.005:
            yield "Under 1% of each cluster pay more than their budget."
        else:
            most = f"{shares.max():.0%} of {units.cluster(data.agents[int(shares.argmax())])}"
            above = units.count(shares @ city.counts, units.submarket(data.agents[shares > 0]))
            yield f"{above} pay more than their budget, among them {most}."


def _cutoffs(city: City) -> tuple[Array, float]:
    assert city.data.cutoffs is not None
    return city.data.cutoffs.ceilings, city.data.cutoffs.softness
