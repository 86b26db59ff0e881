"""Two cases of one period side by side: for the whole city, for each cluster and for groups of zones.

Rent, burden, segregation and surplus are those of `land.measures`. Each mean is a ratio of sums, so that it
can be had for any set of zones and clusters.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.appraisal.cases import Case
from rbsm_opt.appraisal.tenure import in_order_of, owner_occupied, residents_gains
from rbsm_opt.land import City
from rbsm_opt.land.data import Array
from rbsm_opt.land.measures import (
    Submarkets,
    agents_gain,
    rent_burden,
    rent_paid,
    segregation,
    surplus,
    tenancy_values,
)
from rbsm_opt.land.measures import submarkets_of as submarkets_of
from rbsm_opt.land.mechanisms.migration import same_people
from rbsm_opt.scenarios.markets import comparable

COLUMNS = ["base", "changed", "change"]
MONEY = ["welfare", "benefit", "outlay", "rent_of_stock", "land_value"]  # for the time of one rent
FLOWS = ["built", "demolished"]
TOTALS = ["agents", "built", "demolished", "vacant", "outlay"]  # 0 where a city lacks the zone or the cluster


def _sums(case: Case) -> dict[str, Array]:
    """What the measures of agents are made of, [zone, agent]."""
    (rent, paying), (own_rent, income) = rent_paid(case.city), rent_burden(case.city)
    if case.rent_basis == "relative":  # then rents cannot be set against incomes
        income = 0 * income
    parts = {"agents": case.city.located, "outlay": case.city.located * case.city.data.subsidies}
    parts |= {"rent": rent, "paying": paying, "own_rent": own_rent, "income": income}
    return {name: values.sum(axis=1) for name, values in parts.items()}


def _means(sums: Mapping[str, Array]) -> dict[str, Array]:
    paying, income = (np.where(sums[name] > 0, sums[name], np.nan) for name in ("paying", "income"))
    return {"agents": sums["agents"], "rent": sums["rent"] / paying, "burden": sums["own_rent"] / income}


def by_cluster(case: Case, submarkets: Submarkets) -> pd.DataFrame:
    """A cluster's segregation is that from the rest of its submarket."""
    agents, residents = case.city.data.agents, case.city.residents.sum(axis=1)
    sums = {name: values.sum(axis=0) for name, values in _sums(case).items()}
    apart = np.full(len(agents), np.nan)
    for _, clusters in submarkets.values():
        everyone = residents @ agents.isin(clusters)
        for n in np.flatnonzero(agents.isin(clusters)):
            apart[n] = segregation(np.c_[residents[:, n], (everyone - residents[:, n]).clip(min=0)])
    return pd.DataFrame({**_means(sums), "segregation": apart, "outlay": sums["outlay"]}, agents)


def by_area(case: Case, submarkets: Submarkets, areas: Any = None, gains: Any = np.nan) -> pd.DataFrame:
    """By submarket and zone, or the zones' label in `areas`. `gains` are of one agent of each cluster."""
    city, data, of_agents, tables = case.city, case.city.data, _sums(case), {}
    places, labels = pd.factorize(data.zones if areas is None else areas.reindex(data.zones))
    labels, residents = labels.rename("zone" if areas is None else areas.name), city.residents.sum(axis=1)
    each = np.where(of_agents["agents"].any(axis=0), pd.Series(gains, data.agents), 0.0)
    of_agents["benefit"] = of_agents["agents"] * each
    of_units = {"built": city.new, "vacant": city.vacant, "outlay": case.building_outlay + 0 * city.new}
    of_units["rent_of_stock"] = data.stock * case.home_values if case.has_owners else np.nan * city.rent
    of_units["land_value"] = case.land_values + 0 * city.new
    if data.at_risk is not None:
        of_units["demolished"] = data.stock - city.kept

    def added_up(parts: Mapping[str, Array], chosen: Array) -> dict[str, Array]:
        """A zone without a label has the place -1, and is left out."""
        return {key: np.bincount(places + 1, x[:, chosen].sum(axis=1))[1:] for key, x in parts.items()}

    for name, (types, clusters) in submarkets.items():
        who = data.agents.isin(clusters)
        sums, columns = added_up(of_agents, who), added_up(of_units, data.types.isin(types))
        columns["outlay"] += sums["outlay"]
        if areas is not None:
            mixes = (residents[places == n][:, who] for n in range(len(labels)))
            columns["segregation"] = np.array([segregation(mix) for mix in mixes])
        tables[name] = pd.DataFrame({**_means(sums), **columns, "benefit": sums["benefit"]}, labels)
    return pd.concat(tables, names=["submarket"])


class Pair:
    """The two cases of one period.

    Attributes
    ----------
    counts
        Of each cluster, with a column for each case.
    migrates, same_people
        Whether the counts differ only by those who move because of the change, and whether that is so or they
        do not differ at all.
    same_zero, comparable
        Whether a change in rent has a meaning, which it has not between relative and absolute ones; and
        whether gains have.
    gains, benefit
        By cluster: that of one agent, and that of all who are there in the base.
    money
        The whole city's welfare and outlay.
    """

    def __init__(self, base: Case, changed: Case, submarkets: Submarkets) -> None:
        self.base, self.changed, self.submarkets = base, changed, submarkets
        old, new = base.city.data, changed.city.data
        self.counts = self._both(lambda city: city.located.sum(axis=(0, 1))).fillna(0.0)
        self.migrates = old.mobile is not None and new.mobile is not None and same_people(old, new)
        self.same_people = self.migrates or np.allclose(self.counts[0], self.counts[1], rtol=1e-6, atol=0)
        self.same_zero = (base.rent_basis == "relative") == (changed.rent_basis == "relative")
        self.comparable = comparable(base.preferences, changed.preferences)
        worth, known = self._both(surplus), self.comparable and base.early_levels == changed.early_levels
        self.gains = (worth[1] - worth[0]) * (1.0 if known else np.nan)
        self.benefit = (self.gains * self.counts[0]).where(self.counts[0] > 0, 0.0)
        self.money = pd.DataFrame(index=pd.Index(["welfare", "outlay"], name="measure"))
        for side, case in ("base", base), ("changed", changed):
            welfare = case.welfare if self.same_people and self.comparable else np.nan
            self.money[side] = [welfare - case.project_cost, case.outlay + case.project_cost]
        self.money["change"] = self.money["changed"] - self.money["base"]

    def _both(self, values: Callable[[City], Array]) -> pd.DataFrame:
        """What a function of the city gives by cluster, in a column for each case."""
        cities = self.base.city, self.changed.city
        return pd.concat([pd.Series(values(city), city.data.agents) for city in cities], axis=1)

    def overall(self) -> pd.DataFrame:
        zones = self.base.city.data.zones.union(self.changed.city.data.zones)
        parts = self.by_area(pd.Series("all", zones, name="area")).droplevel("area")
        table = pd.concat([parts, pd.concat({"": self.money}, names=["submarket"])])
        return table[~table.index.duplicated(keep="last")].dropna(how="all")

    def by_cluster(self) -> pd.DataFrame:
        base, changed = (by_cluster(case, self.submarkets) for case in (self.base, self.changed))
        return self._side_by_side(base.assign(benefit=self.benefit), changed)

    def by_area(self, areas: pd.Series | None) -> pd.DataFrame:
        base = by_area(self.base, self.submarkets, areas, self.gains)
        return self._side_by_side(base, by_area(self.changed, self.submarkets, areas))

    def _side_by_side(self, base: pd.DataFrame, changed: pd.DataFrame) -> pd.DataFrame:
        """A row for each label and measure. A benefit comes with the base, and is a change without levels."""
        labels = base.index.append(changed.index.difference(base.index, sort=False))
        measure = base.columns.union(changed.columns, sort=False).rename("measure")
        old, new = (np.array(table.reindex(index=labels, columns=measure)) for table in (base, changed))
        for values, table in (old, base), (new, changed):
            values[np.ix_(~labels.isin(table.index), measure.isin(TOTALS))] = 0.0
        change = np.where(measure == "benefit", old, new - old)
        old[:, measure == "benefit"] = np.nan
        if not self.same_zero:
            change[:, measure == "rent"] = np.nan
        rows = pd.DataFrame(old, labels, measure).stack().index
        return pd.DataFrame(np.c_[old.ravel(), new.ravel(), change.ravel()], rows, COLUMNS).dropna(how="all")

    def _of_property(self, stock: Array, rise: Array, rest: float) -> dict[str, float]:
        """The parts of the `rest` of welfare, given the `rise` in what a unit of the first `stock` earns."""
        old, new, owners = self.base, self.changed, (stock * rise).sum()
        if old.has_owners:
            more = new.city.data.stock - in_order_of(new.city, old.city, stock, 0.0)
            gains = {"owners": owners, "builders": new.builders - old.builders}
            return gains | ({"owners of added stock": x} if (x := (more * new.home_values).sum()) else {})
        if not old.city.data.free_entry:
            return {"owners": owners, "builders": rest - owners}
        land = np.sum(new.land_values) - np.sum(old.land_values)
        return {"owners": owners, "builders": land - owners, "stayers": rest - land}

    def incidence(self, cases: Sequence[Case], with_migrants: bool) -> pd.DataFrame:
        """The gains add up to that in welfare. The first of all periods' `cases` is the base year."""
        old, new, (welfare, outlay) = self.base, self.changed, self.money["change"]
        tenancies = tenancy_values(new.city).sum() - tenancy_values(old.city).sum()
        benefit, others = self.benefit.sum(skipna=False), new.others - old.others
        migrants = agents_gain(new.city) - agents_gain(old.city) - benefit if self.migrates else 0.0
        rest = welfare + outlay - benefit - migrants - others - tenancies
        gains = {"owners and suppliers": rest}
        clusters = pd.concat([self.benefit, self.gains, self.counts[0]], axis=1)
        rows = [("cluster", *row) for row in clusters.itertuples()]
        homes = owner_occupied(cases[0]) if new.preferences else None
        if self.comparable and (homes is not None or (old.has_owners and new.has_owners)):
            rise = in_order_of(old.city, new.city, new.home_values, 0.0) - old.home_values
            gains = self._of_property(cases[0].city.data.stock, rise, rest)
            if homes is not None:
                rows = residents_gains(old.city, new.city, homes, rise, self.gains)
                gains = {"landlords": gains.pop("owners") - (homes.sum(axis=2) * rise).sum(), **gains}
        if with_migrants:
            rivals = (self.counts[0] - self.counts[1]).sum() / old.city.data.mu * self.migrates
            gains |= {"newcomers": migrants - rivals, "rivals of newcomers": rivals}
        if any(tenancy_values(case.city).any() for case in cases):
            gains["capped tenancies"] = tenancies
        if any(case.others for case in cases):
            gains["others, by your mechanisms"] = others if self.comparable else np.nan
        gains["public purse"] = 0.0 - outlay
        rows += [(party, "", gain, np.nan, np.nan) for party, gain in gains.items()]
        table = pd.DataFrame(rows, columns=["party", "agent", "gain", "gain_per_agent", "count"])
        return table.set_index(["party", "agent"])
