"""The scaled market's constants under the user's labels, for the rules of Pyomo models."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rbsm_opt.land.data import Array
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.limits import limit_label

Option = tuple[str, str]  # zone, type
Offer = tuple[str, str, str]  # supplier, zone, type
Cell = tuple[str, str, str]  # agent, zone, type
LimitKey = tuple[str, str]  # regulation, zone


@dataclass(frozen=True)
class Limit:
    on_new: dict[Offer, float]
    on_located: dict[Cell, float]
    room: float
    equality: bool
    in_one_zone: bool


class Terms:
    """Each set of labels is a dictionary that gives its members' positions in the arrays."""

    def __init__(self, economy: Economy) -> None:
        self.economy, data, layout = economy, economy.data, economy.layout
        zones, types, suppliers = self._labels = list(data.zones), list(data.types), list(data.suppliers)
        self.agents = {agent: h for h, agent in enumerate(data.agents[economy.scaling.agents])}
        self.attributes = {name: m for m, name in enumerate(data.attributes.names)}
        self.options = {(zones[z], types[v]): (z, v) for z, v in np.argwhere(layout.active).tolist()}
        self.offers = {
            (suppliers[j], zones[z], types[v]): (z, v, j)
            for z, v, j in np.argwhere(layout.buildable).tolist()
        }
        self.zones = {zone: z for (zone, _), (z, _) in self.options.items()}
        self.options_in: dict[str, list[Option]] = {zone: [] for zone in self.zones}
        self.offers_of: dict[Option, list[Offer]] = {option: [] for option in self.options}
        for option in self.options:
            self.options_in[option[0]].append(option)
        for offer in self.offers:
            self.offers_of[offer[1:]].append(offer)

        # Suppliers without shares are one group, which goes by the name "all".
        names = [
            suppliers[group.argmax()] if data.shares is not None else "all" for group in economy.members.T
        ]
        self.groups = {name: g for g, name in enumerate(names)}
        self.group_of = {suppliers[j]: names[g] for j, g in np.argwhere(economy.members)}
        agents = list(self.agents)
        self.anchor_of = {agent: agents[a] for agent, a in zip(agents, economy.anchor, strict=True) if a >= 0}

        self.zone_limits = {
            limit_label(data, k): (z, slot)
            for (z, slot), k in np.ndenumerate(economy.scaling.zone_limits)
            if k >= 0
        }
        self.wide_limits = {limit_label(data, k): c for c, k in enumerate(economy.scaling.wide_limits)}

    def keyed(self, values: Array, members: dict[Any, Any]) -> dict[Any, float]:
        """The values at each member's position."""
        return {label: float(values[position]) for label, position in members.items()}

    def by_zone(self, values: Array, members: dict[str, int]) -> dict[tuple[str, str], float]:
        """An array [zone, member] by the member's label and the zone's."""
        rows = values.tolist()
        return {(name, zone): rows[z][n] for name, n in members.items() for zone, z in self.zones.items()}

    def by_bidder(self, values: Array) -> dict[Option, dict[str, float]]:
        """An array [zone, type, agent] by option, for those who may bid there."""
        rows, bids = values.tolist(), np.isfinite(self.economy.bids).tolist()
        return {
            option: {agent: rows[z][v][h] for agent, h in self.agents.items() if bids[z][v][h]}
            for option, (z, v) in self.options.items()
        }

    def limits(self) -> dict[LimitKey, Limit]:
        scaled, limits = self.economy.limits, {}
        for key, (z, slot) in self.zone_limits.items():
            weights = scaled.zone_weights[z, slot].tolist()
            offers = (offer for option in self.options_in[key[1]] for offer in self.offers_of[option])
            on_new = {offer: w for offer in offers if (w := weights[self.offers[offer][1]])}
            limits[key] = Limit(on_new, {}, float(scaled.zone_room[z, slot]), False, True)
        zones, types, _ = self._labels
        agents = list(self.agents)
        for key, c in self.wide_limits.items():
            on_new = {offer: w for offer, w in self.keyed(scaled.wide_on_new[c], self.offers).items() if w}
            cells = scaled.wide_on_located.get(c, np.zeros((0, 0, 0)))
            on_located = {
                (agents[h], zones[z], types[v]): float(cells[z, v, h]) for z, v, h in np.argwhere(cells)
            }
            limits[key] = Limit(
                on_new, on_located, float(scaled.wide_room[c]), bool(scaled.wide_equality[c]), False
            )
        return limits
