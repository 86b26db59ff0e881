"""The measures of an appraisal, for the whole city, for each cluster and for groups of zones."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.special import entr

from rbsm_opt.appraisal.snapshot import Snapshot
from rbsm_opt.land.data import Array
from rbsm_opt.land.market import reader_of

Submarkets = dict[str, tuple[pd.Index, pd.Index]]  # the types and the clusters of each, by its name


def submarkets_of(snapshots: list[Snapshot]) -> Submarkets:
    """Types and clusters that share no dwelling with the rest. A mean over homes and offices says nothing."""
    tables = [pd.DataFrame(one.located.sum(axis=0), one.types, one.agents) for one in snapshots]
    links = pd.concat(tables).groupby(level=0, sort=False).sum() > 0
    links = links.loc[links.any(axis=1)]
    count, parts = connected_components(links.to_numpy() @ links.to_numpy().T)
    if count == 1:
        return {"": (pd.concat(tables).index.unique(), links.columns)}
    readers = [reader_of(one.market) for one in snapshots if one.market is not None]
    named: dict[str, str] = {}
    for reader in (reader for reader in readers if "submarket" in reader.tables["types"]):
        named |= dict(
            zip(reader.types, reader.tables["types"].labels("submarket", blank_ok=True), strict=True)
        )
    members = [links.index[parts == part] for part in range(count)]
    names = [", ".join(dict.fromkeys(named.get(kind) or kind for kind in types)) for types in members]
    if len(set(names)) < count:
        names = [", ".join(types) for types in members]
    return {
        name: (types, links.columns[links.loc[types].any()])
        for name, types in zip(names, members, strict=True)
    }


def theil(residents: Array) -> float:
    """Theil's index of a table [zone, cluster]: 0 where all zones have one mix, and 1 where none is mixed."""
    shares = _ratio(residents, residents.sum())
    within = entr(shares).sum() - entr(shares.sum(axis=1)).sum()
    diversity = entr(shares.sum(axis=0)).sum()
    return float(1 - within / diversity) if diversity > 1e-12 else np.nan


@dataclass(frozen=True, eq=False)
class Measures:
    """Of one snapshot. A mean rent is over the agents whose rent is known."""

    city: Snapshot
    submarkets: Submarkets

    @cached_property
    def _sums(self) -> dict[str, Array]:
        """[zone, agent]: what the measures of any set of zones and clusters are made of."""
        city = self.city
        paying = city.located * ~np.isnan(city.rents)[..., None]
        agents, earning = city.located.sum(axis=1), np.where(np.asarray(city.incomes) > 0, 1.0, 0.0)
        rent = (paying * np.nan_to_num(city.rents)[..., None]).sum(axis=1)
        own = rent - (paying * city.subsidies).sum(axis=1)
        return {
            "agents": agents,
            "paying": paying.sum(axis=1),
            "rent": rent,
            "subsidies": (city.located * city.subsidies).sum(axis=1),
            "own_rent": own * earning,
            "income": paying.sum(axis=1) * np.nan_to_num(city.incomes) * earning,
            "residents": (city.located + city.stayers).sum(axis=1),
        }

    @property
    def outlay(self) -> float:
        return float(self._sums["subsidies"].sum() + np.sum(self.city.building_outlay))

    def by_cluster(self) -> pd.DataFrame:
        sums, agents = {name: one.sum(axis=0) for name, one in self._sums.items()}, self.city.agents
        segregation, residents = np.full(len(agents), np.nan), self._sums["residents"]
        for _, clusters in self.submarkets.values():
            everyone = residents @ agents.isin(clusters)
            for n in np.flatnonzero(agents.isin(clusters)):
                segregation[n] = theil(np.c_[residents[:, n], (everyone - residents[:, n]).clip(min=0)])
        return pd.DataFrame({**_means(sums), "segregation": segregation, "outlay": sums["subsidies"]}, agents)

    def by_area(self, areas: Array, name: str, gains: pd.Series | None = None) -> pd.DataFrame:
        """For each label in `areas`, and each submarket. `gains` are those of one agent of each cluster."""
        city, tables = self.city, {}
        labels = pd.Index(pd.unique(areas[areas != ""]), name=name)
        places = labels.get_indexer(pd.Index(areas))
        (zones,) = np.nonzero(places >= 0)
        members = csr_array((np.ones(len(zones)), (places[zones], zones)), (len(labels), len(areas)))
        for submarket, (types, clusters) in self.submarkets.items():
            kinds, who = city.types.isin(types), city.agents.isin(clusters)
            sums = {key: members @ one[:, who].sum(axis=1) for key, one in self._sums.items()}
            supply = {
                "built": city.built,
                "vacant": city.vacant,
                "outlay": city.building_outlay + 0 * city.built,
            }
            if city.stock is not None:
                supply["rent_of_stock"] = city.stock * np.nan_to_num(city.rents)
            columns = {key: members @ one[:, kinds].sum(axis=1) for key, one in supply.items()}
            columns["outlay"] += sums["subsidies"]
            if name != "zone":
                columns["segregation"] = np.array(
                    [theil(self._sums["residents"][places == n][:, who]) for n in range(len(labels))]
                )
            if gains is not None:
                each = np.where(self._sums["agents"].any(axis=0), gains.reindex(city.agents), 0.0)
                columns["benefit"] = members @ (self._sums["agents"][:, who] @ each[who])
            tables[submarket] = pd.DataFrame({**_means(sums), **columns}, labels)
        return pd.concat(tables, names=["submarket"])


def _means(sums: dict[str, Array]) -> dict[str, Array]:
    return {
        "agents": sums["agents"],
        "rent": _ratio(sums["rent"], sums["paying"]),
        "burden": _ratio(sums["own_rent"], sums["income"]),
    }


def _ratio(top: Array, bottom: Array) -> Array:
    return top / np.where(bottom > 0, bottom, np.nan)
