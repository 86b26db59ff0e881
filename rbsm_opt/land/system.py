"""The system (19), reduced to levels, attributes, gamma and rho."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from rbsm_opt.land import supply
from rbsm_opt.land.auction import Auction, Mix, auction, zone_mix
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.point import Point

ACCEPTED = 4e-9  # the error at which a solver's point goes on to the check, whose tolerance is 1e-8

quietly = np.errstate(all="ignore")  # a wild trial point gives inf or nan, and the solver steps back


class State:
    """Every quantity that follows from a point, and how far the point is from an equilibrium."""

    @quietly
    def __init__(self, economy: Economy, point: Point, bidding: Auction | None = None) -> None:
        self.economy, self.point = economy, point
        self.auction = bidding or auction(economy, point)
        profits = supply.profits(economy, point, self.auction.rents)
        self.log_new = supply.log_new_units(economy, point, profits)
        self.new = np.exp(self.log_new)
        self.units = economy.stock + self.new.sum(axis=2)

    @cached_property
    @quietly
    def housed(self) -> Array:
        return self.units.ravel() @ self.auction.winners.reshape(self.units.size, -1) + supply.TINY

    @cached_property
    @quietly
    def mix(self) -> Mix:
        return zone_mix(self.economy, self.auction.winners, self.log_new)

    @cached_property
    @quietly
    def zone_usage(self) -> supply.Usage:
        return supply.zone_usage(self.economy, self.new)

    @cached_property
    @quietly
    def wide_usage(self) -> supply.Usage:
        located = (
            self.units[..., None] * self.auction.winners if self.economy.limits.wide_on_located else None
        )
        return supply.wide_usage(self.economy, self.new, located)

    @cached_property
    @quietly
    def feedback(self) -> tuple[Array, Array]:
        """The attributes and cost adjustments that these quantities bring about, after any inertia."""
        economy, adjustments = self.economy, self.point.adjustments
        if economy.adjusts_costs:
            means = self.point.type_means
            in_type = len(self.new) * means.reshape(self.new.shape[1:]) if len(means) else self.new
            adjustments = supply.cost_adjustments(economy, self.auction.winners, self.mix, self.new, in_type)
        weight, lagged = economy.inertia, economy.lagged
        return (
            (1 - weight) * self.mix.attributes + weight * lagged[0],
            (1 - weight) * adjustments + weight * lagged[1],
        )

    @cached_property
    @quietly
    def residuals(self) -> Point:
        """The condition that goes with each unknown. For a shadow price, it is the limit's slack.

        In a rent group one balance (11) follows from the others. Adding the anchor's level to them all
        keeps the system square and symmetric, and forces that level to 0.
        """
        economy, point = self.economy, self.point
        anchor_level = np.where(economy.anchor >= 0, point.levels[economy.anchor], 0.0)
        return Point(
            attributes=point.attributes - self.feedback[0],
            adjustments=point.adjustments - self.feedback[1],
            zone_prices=self.zone_usage.slack,
            levels=np.log(self.housed / economy.counts) + anchor_level,
            rho=supply.excess_output(economy, self.log_new),
            wide_prices=self.wide_usage.slack,
            type_means=point.type_means - self.new.mean(axis=0).ravel()[: len(point.type_means)],
        )

    @cached_property
    def error(self) -> float:
        """The largest residual, with min(gamma, slack) for an inequality."""
        residuals = self.residuals.vector()
        errors = np.where(inequalities(self.economy), np.minimum(self.point.vector(), residuals), residuals)
        return float(np.abs(errors).max()) if np.isfinite(residuals).all() else np.inf

    @quietly
    def completed(self) -> "State":
        """The state with the unknowns that a Pyomo model leaves out, since nothing depends on them.

        These are the attributes of zones without a market, and the costs of what cannot be built.
        """
        economy, layout = self.economy, self.economy.layout
        type_means = self.new.mean(axis=0).ravel()[: len(self.point.type_means)]
        state = State(economy, replace(self.point, type_means=type_means), self.auction)
        attributes, adjustments = state.feedback
        attributes = np.where(np.any(layout.active, axis=1, keepdims=True), self.point.attributes, attributes)
        if economy.adjusts_costs:
            adjustments = np.where(
                layout.buildable.reshape(adjustments.shape), self.point.adjustments, adjustments
            )
        return State(
            economy, replace(state.point, attributes=attributes, adjustments=adjustments), self.auction
        )

    @quietly
    def balanced(self) -> "State":
        """The state in which rho makes suppliers build their shares exactly (eq. A5)."""
        excess = supply.excess_output(self.economy, self.log_new)
        new = np.exp(self.log_new - self.economy.members @ excess)
        type_means = new.mean(axis=0).ravel()[: len(self.point.type_means)]
        point = replace(self.point, rho=self.point.rho + excess, type_means=type_means)
        return State(self.economy, point, self.auction)


def inequalities(economy: Economy) -> Mask:
    """Which entries of `Point.vector` are shadow prices that cannot be negative."""
    zeros = Point.zeros(economy)
    marked = replace(zeros, zone_prices=zeros.zone_prices + 1, wide_prices=1.0 - economy.limits.wide_equality)
    return marked.vector() > 0


def cold_start(economy: Economy) -> Point:
    """Equal levels, average neighbourhoods and no shadow prices. Vacancies start at their overall rate."""
    layout, point = economy.layout, Point.zeros(economy)
    shortage = layout.shortage[layout.submarket[economy.scaling.agents]] / economy.scaling.unit
    point.levels[shortage < 0] = -np.log(-shortage[shortage < 0])
    return point
