"""The market as every formulation sees it, in scaled units. `scaling` makes one."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rbsm_opt.land.inputs.data import Array, LandData, Positions
from rbsm_opt.land.model.attributes import Neighbourhoods
from rbsm_opt.land.model.budgets import Cutoffs
from rbsm_opt.land.model.regulations import ScaledLimits
from rbsm_opt.land.model.rent_level import RentGroup
from rbsm_opt.land.model.submarkets import Layout


@dataclass(frozen=True, eq=False)
class Scaling:
    """What leads back to the user's units. Rents and levels are still without their groups' b3."""

    unit: float  # dwellings in one scaled unit
    agents: Positions  # the clusters that are not empty
    rent_origin: Array  # [zone, type]: the money at a scaled rent of 0
    level_origin: Array  # [agent]
    attribute_scale: Array  # [attribute]
    heaviest: Array  # [limit]: the weight that was scaled to 1


@dataclass(frozen=True, eq=False)
class Economy:
    data: LandData
    layout: Layout
    rent_groups: list[RentGroup]
    scaling: Scaling
    counts: Array  # [agent]
    bids: Array  # [zone, type, agent]; -inf where barred
    tastes: Array  # [agent, attribute]
    reserve: Array | None  # [zone, type]: the bid of staying empty, or -inf
    anchor: Positions  # [agent]: the cluster whose level is 0 in its submarket or in all that build, or -1
    ratio: float  # lambda / mu
    stock: Array  # [zone, type]
    costs: Array  # [zone, type, supplier]; inf where nothing can be built
    members: Array  # [supplier, group]: suppliers in a group share one rho
    totals: Array  # [group]: new units
    economies: Array  # [3, supplier]
    anticipation: float
    neighbourhoods: Neighbourhoods
    zone_limits: ScaledLimits
    joint_limits: ScaledLimits
    cutoffs: Cutoffs | None
    spill: Array | None = None  # spillovers that stand still, in the place of those that other zones make
    inertia: float = 0.0  # the weight of `lagged` in attributes and cost adjustments; 1 freezes them
    lagged: tuple[Array, Array] | tuple[float, float] = (0.0, 0.0)

    @cached_property
    def anticipates(self) -> bool:
        """Whether suppliers foresee their effect on rents."""
        return bool(self.layout.builds.any() and self.anticipation > 0 and self.tastes.any())

    @cached_property
    def adjusts_costs(self) -> bool:
        """Whether supply feeds back on profits, through economies or through anticipated rents."""
        return self.anticipates or bool(self.layout.builds.any() and self.economies.any())

    @cached_property
    def links_zones(self) -> bool:
        """Whether a cost depends on output in other zones."""
        return self.adjusts_costs and bool(self.economies[2].any())

    @property
    def has_spillovers(self) -> bool:
        """Whether the attributes of one zone answer to what happens in another."""
        return bool(self.neighbourhoods.reaches) and self.spill is None and self.inertia < 1

    @property
    def holds_rents(self) -> bool:
        """Whether the rules for the level of rents are among the conditions."""
        return self.cutoffs is not None and bool(self.rent_groups)

    @cached_property
    def rent_members(self) -> Array:
        """[agent, rent group]: 1 where the group's rule is among the conditions."""
        return 1.0 * np.transpose([g.agents[self.scaling.agents] & (not g.neutral) for g in self.rent_groups])

    @property
    def has_feedback(self) -> bool:
        return bool(self.tastes.size) or self.adjusts_costs

    @cached_property
    def features(self) -> dict[str, Array]:
        """What the conditions need to know of an option's winner: [agent, n] or [zone, type, agent, n]."""
        features = {"traits": self.neighbourhoods.of_agents}
        if self.anticipates:
            features["tastes"] = self.tastes
        if self.joint_limits.per_agent:
            features["use"], features["relief"] = self.joint_limits.agent_sides
        return features

    def softened(self, sharpness: float) -> Self:
        """An easier market: as `sharpness` falls from 1, choices get more random and lambda nears mu."""
        return replace(
            self,
            bids=sharpness * self.bids,
            tastes=sharpness * self.tastes,
            costs=sharpness * self.costs,
            reserve=None if self.reserve is None else sharpness * self.reserve,
            cutoffs=self.cutoffs
            and Cutoffs(sharpness * self.cutoffs.ceilings, _towards_one(self.cutoffs.softness, sharpness)),
            economies=sharpness * self.economies,
            ratio=_towards_one(self.ratio, sharpness),
        )

    def lagging(self, inertia: float, attributes: Array, adjustments: Array) -> Self:
        """The same market with its feedback drawn towards these values, as with the lags of section 3.1."""
        return replace(self, inertia=inertia, lagged=(attributes, adjustments))

    def with_policy(self, subsidies: Array, construction_subsidies: Array, limits: Array) -> Self:
        """The market with these added, in the user's units. autograd can trace it. `data` stays as it is."""
        data = self.data
        room = limits * (data.regulations.sign / self.scaling.heaviest / self.scaling.unit)
        zone, joint = (
            replace(one, room=one.room + room[one.limits] * (one.limits >= 0))
            for one in (self.zone_limits, self.joint_limits)
        )
        bids, costs = self.bids + data.mu * subsidies, self.costs - data.lambda_ * construction_subsidies
        cutoffs = self.cutoffs and replace(self.cutoffs, ceilings=self.cutoffs.ceilings + data.mu * subsidies)
        return replace(self, bids=bids, costs=costs, zone_limits=zone, joint_limits=joint, cutoffs=cutoffs)

    def after_inertia(self, value: Any, lagged: Any) -> Any:
        return (1 - self.inertia) * value + self.inertia * lagged if self.inertia else value

    def rents(self, scaled: Array) -> Array:
        """In money, without b3."""
        return scaled / self.data.mu + self.scaling.rent_origin

    def levels(self, scaled: Array) -> Array:
        """In money, without b3, for the clusters that are not empty."""
        return scaled / self.data.mu + self.scaling.level_origin

    def attributes(self, scaled: Array) -> Array:
        """In the user's units."""
        return (scaled + self.neighbourhoods.origin) * self.scaling.attribute_scale


def _towards_one(value: float, sharpness: float) -> float:
    return float(np.clip(1.0, sharpness * value, value / sharpness))
