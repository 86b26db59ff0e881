"""The market as every formulation sees it: free of units, and with its constants taken out.

Bids and rents are multiplied by mu, costs and shadow prices by lambda, and counts are divided so that the
average option holds one unit. Each cluster's mean bid and each attribute's city mean are removed. So the
currency, the size of the city and a shift in all bids never reach a solver.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rbsm_opt.land.data import Array, LandData, Mask, Positions
from rbsm_opt.land.layout import Layout

FAR = 100.0  # a scaled bid or profit this far below the best one never matters


@dataclass(frozen=True, eq=False)
class Scaling:
    """What leads back to the user's units."""

    unit: float  # dwellings in one scaled unit
    agents: Positions  # the clusters that are not empty
    bid_centre: Array  # [agent]
    attribute_scale: Array  # [attribute]
    zone_limits: Positions  # [zone, slot]: position among the layout's limits, or -1 for an unused slot
    wide_limits: Positions  # [wide limit]
    heaviest: Array  # [limit]: the weight that was scaled to 1


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """Attributes (eq. 21) are `size * mean - origin`, where size is 1 for a mean and units for a total."""

    of_agents: Array  # [agent, attribute]
    of_options: Array  # [zone, type, attribute]
    is_mean: Mask
    origin: Array  # [attribute]
    off_market: Array  # [zone]: units of stayers, and stock that nobody may bid on
    off_market_mean: Array  # [zone, attribute]


@dataclass(frozen=True, eq=False)
class ScaledLimits:
    """The limits that can bind. Those of one zone sit in its slots; the rest are wide."""

    zone_weights: Array  # [zone, slot, type]
    zone_room: Array  # [zone, slot]
    wide_on_new: Array  # [wide limit, zone, type, supplier]
    wide_on_located: dict[int, Array]  # wide limit -> [zone, type, agent]
    wide_room: Array
    wide_equality: Mask

    @cached_property
    def spans(self) -> dict[int, slice]:
        """For each limit that weighs agents, the zones from the first to the last in which it does."""
        zones = {c: np.flatnonzero(weights.any(axis=(1, 2))) for c, weights in self.wide_on_located.items()}
        return {c: slice(z[0], z[-1] + 1) if len(z) else slice(0, 1) for c, z in zones.items()}


@dataclass(frozen=True, eq=False)
class Economy:
    data: LandData
    layout: Layout
    scaling: Scaling
    counts: Array  # [agent]
    bids: Array  # [zone, type, agent]; -inf where barred
    tastes: Array  # [agent, attribute]
    reserve: Array | None  # [zone, type]: the bid of staying empty, 0 or -inf
    anchor: Positions  # [agent]: the cluster whose level is 0 in its rent group, or -1
    ratio: float  # lambda / mu
    stock: Array  # [zone, type]
    costs: Array  # [zone, type, supplier]; inf where nothing can be built
    members: Array  # [supplier, group]: suppliers in a group share one rho
    totals: Array  # [group]: new units
    economies: Array  # [3, supplier]
    anticipation: float
    neighbourhoods: Neighbourhoods
    limits: ScaledLimits
    inertia: float = 0.0  # the weight of `lagged` in attributes and cost adjustments; 1 freezes them
    lagged: tuple[Array, Array] | tuple[float, float] = (0.0, 0.0)

    @cached_property
    def adjusts_costs(self) -> bool:
        """Whether supply feeds back on profits, through economies or through anticipated rents."""
        anticipates = self.anticipation > 0 and self.tastes.any()
        return bool(self.totals.size and (self.economies.any() or anticipates))

    @property
    def has_feedback(self) -> bool:
        return bool(self.tastes.size) or self.adjusts_costs

    @property
    def links_zones(self) -> bool:
        """Whether a cost depends on output in other zones."""
        return self.adjusts_costs and bool(self.economies[2].any())

    def softened(self, sharpness: float) -> Self:
        """An easier market: as `sharpness` falls from 1, choices get more random and lambda nears mu."""
        return replace(
            self,
            bids=sharpness * self.bids,
            tastes=sharpness * self.tastes,
            costs=sharpness * self.costs,
            economies=sharpness * self.economies,
            ratio=float(np.clip(1.0, sharpness * self.ratio, self.ratio / sharpness)),
        )

    def lagging(self, inertia: float, attributes: Array, adjustments: Array) -> Self:
        """The same market with its feedback drawn towards these values, as with the lags of section 3.1."""
        return replace(self, inertia=inertia, lagged=(attributes, adjustments))


def economy_of(data: LandData, layout: Layout) -> Economy:
    agents = np.flatnonzero(data.counts > 0)
    live = slice(None) if len(agents) == len(data.counts) else agents  # a slice copies nothing
    unit = data.counts.sum() / layout.active.sum()
    neighbourhoods, attribute_scale = _neighbourhoods(data, layout, agents, unit)
    tastes = data.mu * data.attributes.tastes[live] * attribute_scale

    bids = data.bids[..., live] + data.subsidies[..., live]
    bidding = layout.bidding[..., live] & layout.active[..., None]
    centre = _typical(bids.reshape(-1, len(agents)), bidding.reshape(-1, len(agents)), FAR / data.mu)
    bids -= centre
    bids *= data.mu
    if not bidding.all():
        bids[~bidding] = -np.inf
        bids[~layout.active] = 0.0  # any finite bid will do where there are no units

    anchor = np.full(len(agents), -1)
    for group, _ in layout.rent_groups():
        anchor[group[live]] = np.argmax(data.counts[live] * group[live])
    members, totals = _supplier_groups(data, layout)
    costs = data.lambda_ * (data.costs - data.construction_subsidies)
    for group in members.T:
        costs += group * _typical(-costs.reshape(-1, 1), (layout.buildable & (group > 0)).reshape(-1, 1), FAR)
    limits, zone_limits, wide_limits, heaviest = _scaled_limits(layout, agents, unit)
    bid_centre = data.mu * centre + tastes @ neighbourhoods.origin
    return Economy(
        data=data,
        layout=layout,
        scaling=Scaling(unit, agents, bid_centre, attribute_scale, zone_limits, wide_limits, heaviest),
        counts=data.counts[live] / unit,
        bids=bids,
        tastes=tastes,
        reserve=np.where(layout.has_vacancies, 0.0, -np.inf) if (layout.shortage < 0).any() else None,
        anchor=anchor,
        ratio=data.lambda_ / data.mu,
        stock=data.stock * layout.active / unit,
        costs=np.where(layout.buildable, costs, np.inf),
        members=members,
        totals=totals / unit,
        economies=data.lambda_ * unit * data.economies,
        anticipation=data.anticipation,
        neighbourhoods=neighbourhoods,
        limits=limits,
    )


def _typical(values: Array, counted: Mask, reach: float) -> Array:
    """Each column's mean over the counted rows, unmoved by a prohibitive value such as a bid of -1e9."""
    near = counted & (values >= values.max(axis=0, where=counted, initial=-np.inf) - reach)
    return values.sum(axis=0, where=near) / np.count_nonzero(near, axis=0)


def _supplier_groups(data: LandData, layout: Layout) -> tuple[Array, Array]:
    n = len(data.suppliers)
    if not layout.builds.any():
        return np.zeros((n, 0)), np.zeros(0)
    if data.shares is None:
        return np.ones((n, 1)), np.array([layout.new_total])
    return np.eye(n)[:, data.shares > 0], data.shares[data.shares > 0] * layout.new_total


def _neighbourhoods(
    data: LandData, layout: Layout, agents: Positions, unit: float
) -> tuple[Neighbourhoods, Array]:
    """Each attribute is scaled so that neither it nor its effect on a bid spreads much beyond 1."""
    attributes = data.attributes
    off_market = data.standing - data.stock * layout.active
    off_total = np.einsum("zv,zvm->zm", off_market, attributes.of_options)
    if data.stayers is not None:
        off_total += data.stayers.sum(axis=1) @ attributes.of_agents
    off_units = off_market.sum(axis=1)

    of_agents, of_options = attributes.of_agents[agents], attributes.of_options[layout.active]
    mean = data.counts[agents] @ of_agents / data.counts.sum() + of_options.mean(axis=0)
    spread = np.maximum(np.abs(of_agents).max(axis=0), np.abs(of_options).max(axis=0))
    zone_size = np.where(attributes.is_mean, 1.0, data.counts.sum() / layout.active.any(axis=1).sum())
    pull = data.mu * np.abs(attributes.tastes[agents]).max(axis=0)
    scale = np.where(spread > 0, spread, 1.0) * zone_size
    scale /= np.maximum(1.0, pull * scale)
    factor = np.where(attributes.is_mean, 1.0, unit) / scale
    return Neighbourhoods(
        of_agents=of_agents * factor,
        of_options=attributes.of_options * factor,
        is_mean=attributes.is_mean,
        origin=mean * zone_size / scale,
        off_market=off_units / unit,
        off_market_mean=off_total / np.where(off_units > 0, off_units, 1.0)[:, None] * factor,
    ), scale


def _scaled_limits(
    layout: Layout, agents: Positions, unit: float
) -> tuple[ScaledLimits, Positions, Positions, Array]:
    limits, (n_zones, n_types, n_suppliers) = layout.limits, layout.buildable.shape
    bidding = layout.bidding & layout.active[..., None] if limits.on_located else layout.bidding
    positive, negative = limits.extreme_weights(layout.buildable, bidding)
    can_bind = (positive > 0) | (negative > 0) & ((limits.room < 0) | limits.equality)
    can_bind &= ~limits.implied
    heaviest = np.where(can_bind, np.maximum(positive, negative), 1.0)
    room = np.minimum(limits.room / heaviest / unit, 100.0 * layout.active.sum())  # 100 cities never bind

    local = np.flatnonzero(can_bind & (limits.zone >= 0))
    local = local[np.argsort(limits.zone[local], kind="stable")]
    zones = limits.zone[local]
    slots = np.arange(len(local)) - np.searchsorted(zones, zones)
    zone_limits = np.full((n_zones, slots.max(initial=-1) + 1), -1)
    zone_limits[zones, slots] = local
    by_type = np.zeros((len(room), n_types))
    by_type[limits.rows, limits.on_new.indices // n_suppliers % n_types] = limits.on_new.data
    zone_weights = np.zeros((*zone_limits.shape, n_types))
    zone_weights[zones, slots] = (
        by_type[local] / heaviest[local, None] * np.any(layout.buildable, axis=2)[zones]
    )

    wide = np.flatnonzero(can_bind & (limits.zone < 0))
    on_new = (limits.on_new[wide].toarray() / heaviest[wide, None]).reshape(-1, *layout.buildable.shape)
    on_located = {
        c: (limits.on_located[k] * bidding)[..., agents] / heaviest[k]
        for c, k in enumerate(wide.tolist())
        if k in limits.on_located
    }
    zone_room = np.ones(zone_limits.shape)
    zone_room[zones, slots] = room[local]
    scaled = ScaledLimits(
        zone_weights, zone_room, on_new * layout.buildable, on_located, room[wide], limits.equality[wide]
    )
    return scaled, zone_limits, wide, heaviest
