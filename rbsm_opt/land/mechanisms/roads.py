"""Locations make trips, trips make congestion, and congestion moves bids.

    pull[i, j]  = destinations[j] exp(-decay c[i, j]),        access[i] = ln(sum_j pull[i, j]) / decay
    trips[i, j] = (sum_vh N[h, v, i] trips[h]) pull[i, j] / sum_l pull[i, l]
    B[h, v, i] += repeats value_of_time trips[h] access[i]

c is the least cost in minutes, tolls included, in the user equilibrium of these trips on the `links`. Stayers
travel too. Its welfare is everyone's access. The tolls in that are a transfer, which `measures` adds back.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
import pandas as pd
from autograd.tracer import isbox
from pydantic import Field
from scipy.special import logsumexp, softmax

from rbsm_opt.core.units import Units
from rbsm_opt.errors import InputError
from rbsm_opt.land.arithmetic import bare
from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.mechanisms.base import BuiltIn, Restated, weighted
from rbsm_opt.land.reader import Reader
from rbsm_opt.roads import check
from rbsm_opt.roads.commuting import commuting
from rbsm_opt.roads.network import LINKS, Network, flow_table
from rbsm_opt.tables.schema import Name, Number, TableSchema
from rbsm_opt.tables.sections import Label, Section, setting
from rbsm_opt.words import counted

Amounts = Annotated[float, Field(ge=0)] | str


class RoadSettings(Section):
    trips: Amounts = setting("Of one agent in the modelled hour. A number or a column of `agents`")
    destinations: Label = setting("What draws trips: a column of `zones`, or of `agents` wherever they are")
    decay: float = setting("A destination draws by exp(-decay cost)", unit="per minute", gt=0)
    within: Amounts = setting("A trip inside a zone. A number or a column of `zones`", unit="minutes")
    value_of_time: float = setting("What a minute of one trip is worth", unit="money per minute", gt=0)
    repeats: float = setting("How many such hours there are in the period for which rents are paid", gt=0)
    through_zones: bool = setting("Whether traffic may pass through a zone's node", True)


@dataclass(frozen=True, eq=False)
class Roads(BuiltIn):
    network: Network
    trips: Array  # [agent]
    of_agents: Array  # [agent]: the destinations that one brings
    of_zones: Array  # [zone]: those that stay where they are
    within: Array  # [zone]
    decay: float
    worth: Array  # [agent]: the money that it bids for a minute of access
    tolls: Array  # [link]: what one vehicle of the hour's flow pays over all repeats

    class Settings(Section):
        roads: RoadSettings | None = setting("Trips congest the `links`, and access is added to bids", None)

    tables: ClassVar[dict[str, TableSchema]] = {
        "links": LINKS,
        "road_nodes": TableSchema(
            "Where the report draws the ends of `links`. A zone without a row is at its own `x` and `y`",
            {"node": Name("The node"), "x": Number("To the east"), "y": Number("To the north")},
        ),
    }
    unsupported = ("clearing",)
    spans_zones = True

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        rule, links, nodes = reader.settings.roads, reader.inputs["links"], reader.inputs["road_nodes"]
        if rule is None:
            for table in filter(len, (links, nodes)):
                raise table.error(None, "no trips use this. Add the section [roads], or remove the table.")
            return data
        if not len(links):
            raise rule.error(None, "there are no roads. Add the table 'links', or remove this section.")
        minute = rule.value_of_time
        network = Network.of_table(links, data.zones, value_of_time=minute, through=rule.through_zones)
        nodes.positions("node", network.nodes)  # which refuses an unknown one
        for axis in "xy":
            nodes.required(axis)
        trips = reader.amounts(rule, "trips", minimum=0)
        within = reader.amounts(rule, "within", "zones", minimum=0)
        of_agents, of_zones = _destinations(reader, rule, data)
        worth, tolls = rule.repeats * minute * trips, rule.repeats * links["toll"]
        return data.including(cls(network, trips, of_agents, of_zones, within, rule.decay, worth, tolls))

    def traffic(self, city: City) -> tuple[Array, Array]:
        """Each zone's access in minutes, and each link's flow."""
        if any(map(isbox, (self.network.b, self.network.power, self.decay))):
            raise InputError("There are no slopes by the roads' b, power or decay. Sweep it instead.")
        residents = bare(city.residents).sum(axis=1)
        leaving, destinations = residents @ self.trips, residents @ self.of_agents + self.of_zones
        return commuting(self.network, leaving, destinations, self.within, self.decay)

    def bid(self, city: City) -> Array:
        return self.traffic(city)[0][:, None, None] * self.worth

    def revenue(self, city: City) -> Any:
        return (self.traffic(city)[1] * self.tolls).sum()

    def welfare(self, city: City) -> Any:
        return weighted(bare(city.residents), self.bid(city))

    def check(self, city: City) -> Restated:
        """The flows are part of the answer. Costs, trips and access are worked out anew from them."""
        flows, residents = self.traffic(city)[1], city.residents.sum(axis=1)
        if not np.isfinite(flows).all():
            return Restated(bid=np.nan, errors={"traffic": flows})
        costs = check.least_costs(self.network, flows)
        np.fill_diagonal(costs, self.within)
        pull = np.log(residents @ self.of_agents + self.of_zones) - self.decay * costs
        trips = (residents @ self.trips)[:, None] * softmax(pull, axis=1)
        found = check.errors(self.network, trips, flows)
        errors = {f"traffic {name}": np.array(error) for name, error in found.items()}
        return Restated(bid=logsumexp(pull, axis=1)[:, None, None] / self.decay * self.worth, errors=errors)

    def flows(self, city: City) -> pd.DataFrame:
        return flow_table(self.network, self.traffic(city)[1])

    def notes(self, city: City, units: Units) -> Iterator[str]:
        full = int((self.traffic(city)[1] > self.network.capacity).sum())
        tolls = f" Tolls raise {units.flow(self.revenue(city))}." if self.tolls.any() else ""
        yield f"Flow exceeds capacity on {full:,} of {counted(len(self.tolls), 'link')}.{tolls}"


def _destinations(reader: Reader, rule: RoadSettings, data: LandData) -> tuple[Array, Array]:
    """Those of each agent, and of each zone."""
    name, of_agents, of_zones = rule.destinations, np.zeros(len(data.agents)), np.zeros(len(data.zones))
    if (name in reader.tables["agents"]) == (name in reader.tables["zones"]):
        raise rule.error("destinations", f"'{name}' must be a column of agents or of zones, and not of both.")
    if name in reader.tables["zones"]:
        of_zones = reader.amounts(rule, "destinations", "zones", minimum=0)
    else:
        of_agents = reader.amounts(rule, "destinations", needed=False, minimum=0)
    if not (data.population @ of_agents or of_zones.any()):
        raise rule.error("destinations", f"'{name}' is 0 everywhere, so trips have nowhere to go. Raise it.")
    return of_agents, of_zones
