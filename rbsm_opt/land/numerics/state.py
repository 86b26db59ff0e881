"""The system (19) of Martínez and Henríquez, reduced to levels, attributes, gamma and rho."""

from dataclasses import replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.model import auction, bids, budgets, economies, rent_level, supply
from rbsm_opt.land.model.arithmetic import quietly
from rbsm_opt.land.model.attributes import Mix
from rbsm_opt.land.numerics.economy import Economy
from rbsm_opt.land.numerics.point import OF_CITY, OF_ZONES, Point, inequalities

ACCEPTED = 4e-9  # the error at which a solver's point goes on to the check, whose tolerance is 1e-8


class State:
    """Every quantity that follows from a point, and how far the point is from an equilibrium.

    autograd can trace all of it, from the point and from the economy's bids, costs and limits.
    """

    @quietly
    def __init__(self, economy: Economy, point: Point, bidding: auction.Auction | None = None) -> None:
        self.economy, self.point = economy, point
        if bidding is None:
            offers, reserve, cutoffs = bids.scaled_bids(economy, point), economy.reserve, economy.cutoffs
            bidding = (
                budgets.constrained_auction(offers, reserve, cutoffs)
                if cutoffs
                else auction.auction(offers, reserve)
            )
        self.auction, self.rents, self.spill = bidding, bidding.rents, economy.spill

    def given(self, **quantities: Any) -> Self:
        """The state in which these quantities are as given, and the rest follow from them."""
        state = type(self)(self.economy, self.point, self.auction)
        vars(state).update(quantities)
        return state

    @cached_property
    @quietly
    def log_new(self) -> Array:
        return supply.log_new_units(self.economy, self.point, self.auction.rents)

    @cached_property
    @quietly
    def new(self) -> Array:
        return np.exp(self.log_new)

    @cached_property
    def units(self) -> Array:
        return self.economy.stock + self.new.sum(axis=2)

    @cached_property
    def type_output(self) -> Array:
        """Each supplier's new units of each type, as each zone takes them to be, [zone, type, supplier]."""
        shape, means = self.economy.costs.shape, self.point.type_means
        return np.zeros(shape) + (shape[0] * means.reshape(shape[1:]) if len(means) else 0.0)

    @cached_property
    @quietly
    def means(self) -> dict[str, Array]:
        """The winners' mean of each of the economy's `features`, [zone, type, n]."""
        return {name: self.auction.means(values) for name, values in self.economy.features.items()}

    @cached_property
    @quietly
    def housed(self) -> Array:
        return auction.housed(self.auction.winners, self.units)

    @cached_property
    @quietly
    def mix(self) -> Mix:
        return Mix(
            self.economy.neighbourhoods, self.economy.stock, self.means["traits"], self.log_new, self.spill
        )

    @cached_property
    def excess_rents(self) -> Array:
        return rent_level.excess_rents(self.economy, self.rents, self.units)

    @quietly
    def condition(self, unknown: str) -> Array:
        """The residual that goes with one of a point's fields. For a shadow price it is the limit's slack."""
        economy, value = self.economy, getattr(self.point, unknown)
        if not value.size:
            return value
        match unknown:
            case "attributes":
                return value - economy.after_inertia(self.mix.attributes, economy.lagged[0])
            case "adjustments":
                return value - economy.after_inertia(economies.adjustments(self), economy.lagged[1])
            case "zone_prices":
                return economy.zone_limits.slack(self.new)
            case "levels" if economy.holds_rents:
                return (
                    auction.excess_demand(economy, self.housed, value)
                    + economy.rent_members @ self.excess_rents
                )
            case "levels":
                return auction.excess_demand(economy, self.housed, value)
            case "rho":
                return supply.excess_output(economy, self.log_new)
            case "joint_prices" if economy.joint_limits.per_agent:
                return economy.joint_limits.slack(
                    self.new, self.units, (self.means["use"], self.means["relief"])
                )
            case "joint_prices":
                return economy.joint_limits.slack(self.new)
            case _:
                return value - self.new.mean(axis=0).reshape(-1)

    @cached_property
    def residuals(self) -> Point:
        return Point(*map(self.condition, OF_ZONES + OF_CITY))

    @cached_property
    def feedback(self) -> tuple[Array, Array]:
        """The attributes and cost adjustments that these quantities bring about, after any inertia."""
        point = self.point
        return point.attributes - self.condition("attributes"), point.adjustments - self.condition(
            "adjustments"
        )

    @cached_property
    def error(self) -> float:
        """The largest residual, with min(gamma, slack) for an inequality."""
        residuals = self.residuals.vector()
        errors = np.where(inequalities(self.economy), np.minimum(self.point.vector(), residuals), residuals)
        return float(np.abs(errors).max()) if np.isfinite(residuals).all() else np.inf

    def moved(self, **unknowns: Array) -> Self:
        """The state with other values of unknowns that do not enter the bids."""
        return type(self)(self.economy, replace(self.point, **unknowns), self.auction)

    @quietly
    def balanced(self) -> Self:
        """The state in which rho makes suppliers build their shares exactly (eq. A5)."""
        state = self.moved(rho=self.point.rho + self.condition("rho"))
        return state._with_type_means()

    @quietly
    def completed(self) -> Self:
        """The state with the unknowns that a Pyomo model leaves out, since nothing depends on them.

        These are the attributes of zones without a market, and the costs of what cannot be built.
        """
        state, layout, point = self._with_type_means(), self.economy.layout, self.point
        attributes, adjustments = state.feedback
        if self.economy.adjusts_costs:
            adjustments = np.where(
                layout.buildable.reshape(adjustments.shape), point.adjustments, adjustments
            )
        attributes = np.where(np.any(layout.active, axis=1, keepdims=True), point.attributes, attributes)
        return state.moved(attributes=attributes, adjustments=adjustments)

    def _with_type_means(self) -> Self:
        return self.moved(type_means=self.new.mean(axis=0).ravel()) if self.economy.links_zones else self
