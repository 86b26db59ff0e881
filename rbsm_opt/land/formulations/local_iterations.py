"""The local iterations of the paper's algorithm (section 3.3)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbsm_opt.land.inputs.data import Array, Mask
from rbsm_opt.land.model import auction, bids, regulations, supply
from rbsm_opt.land.numerics import Economy, Point, State

LOCAL_ITERATIONS = 10  # for levels, location and supply
BINDING_ITERATIONS = 200  # for shadow prices, whose iterations are cheap and slow


class Damping:
    """The part of a move that is made. Levels and supply each overshoot while the other stands still."""

    def __init__(self, step: float) -> None:
        self.step, self.ceiling = step, 1.0
        self.last: Array | None = None

    def note(self, move: Array) -> None:
        if self.last is not None:
            undone = np.vdot(move, self.last) < -0.5 * np.vdot(self.last, self.last)
            self.ceiling *= 0.8 if undone else 1.005  # so that a cycle of overshoots dies out
            self.step = self.step / 2 if undone else min(1.0, self.ceiling, self.step * 1.1)
        self.last = move


class LocalIterations:
    """The four fixed points of eq. 19. Each is iterated alone while the others stand still."""

    def __init__(self, economy: Economy, start: Point) -> None:
        first = State(economy, start).balanced()
        self.economy, self.point, self.log_new = economy, first.point, first.log_new
        self.profit = self._profits(first.auction.rents)
        self.location_step = 1.0
        self.level_damping, self.supply_damping = Damping(1.0), Damping(min(1.0, 1 / economy.ratio))

    def state(self) -> State:
        return State(self.economy, self.point).balanced()

    def at_supply(self, bidding: auction.Auction | None = None) -> State:
        """The market while supply stands still."""
        output = np.exp(self.log_new).sum(axis=0)
        return State(self.economy, self.point, bidding).given(log_new=self.log_new, type_output=output)

    def adjust_levels(self, tolerance: float) -> None:
        """Eq. 12. Levels cannot mend a submarket's total while supply stands still, so that goes last."""
        economy, layout, free = self.economy, self.economy.layout, self.economy.data.free_entry
        units = economy.stock + np.exp(self.log_new).sum(axis=2)
        submarket = layout.submarket[economy.scaling.agents]
        room = np.bincount(layout.option_submarket[layout.active], units[layout.active])
        demand = np.bincount(submarket, economy.counts)
        surplus = np.where(layout.builds, np.log(room / demand), 0.0)[submarket]

        def step() -> Array:
            housed = auction.housed(State(economy, self.point).auction.winners, units)
            total = np.log(np.bincount(submarket, housed) / demand)[submarket] if free else surplus
            change = np.log(economy.counts / housed) + total
            self.point = replace(self.point, levels=self.point.levels + change)
            return change

        before = self.point.levels
        _repeat(step, tolerance, stall=0.9)  # barred bids may leave no solution at this supply
        move = self.level_damping.step * (
            self.point.levels - before - (not free) * surplus / max(1.0, economy.ratio)
        )
        self.level_damping.note(move - move.mean())
        levels = before + move
        anchor_level = np.where(economy.anchor >= 0, levels[economy.anchor], 0.0)
        self.point = replace(self.point, levels=levels - anchor_level)
        if free:  # the supply curve sets the level of rents
            state = State(economy, self.point)
            offered = auction.auction(bids.scaled_bids(economy, self.point)).rents
            log_new = np.logaddexp.reduce(state.log_new, axis=2)
            shifts = supply.clearing_shifts(
                layout, demand, economy.stock, log_new, offered, economy.reserve, economy.ratio
            )
            self.point = replace(self.point, levels=self.point.levels + shifts[submarket])

    def adjust_location(self, tolerance: float) -> None:
        """Eq. 4. Probabilities depend on one another only through the zone's attributes."""

        def step() -> Array:
            change = -self.at_supply().condition("attributes")
            self.point = replace(self.point, attributes=self.point.attributes + self.location_step * change)
            return change

        if self.point.attributes.size:
            _repeat(step, tolerance)

    def adjust_supply(self, tolerance: float) -> None:
        """Eq. 9."""
        economy = self.economy
        if not economy.layout.builds.any():
            return
        bidding, last_profit = State(economy, self.point).auction, self.profit

        def step() -> Array:
            new = np.exp(self.log_new)
            if economy.adjusts_costs:
                adjustments = self.point.adjustments - self.at_supply(bidding).condition("adjustments")
                self.point = replace(self.point, adjustments=adjustments)
            target = self._profits(bidding.rents)
            move = np.nan_to_num(target - last_profit)  # 0 where nothing can be built
            self.profit = last_profit + self.supply_damping.step * move
            self._build()
            return np.exp(self.log_new) - new

        _repeat(step, tolerance, LOCAL_ITERATIONS if economy.adjusts_costs else 1)
        move, weights = np.nan_to_num(self.profit - last_profit), np.exp(self.log_new)
        self.supply_damping.note(np.sqrt(weights) * (move - np.average(move, weights=weights)))

    def bind(self, enforced: Mask, tolerance: float) -> None:
        """The Binding procedure: eq. 10 for each limit in turn, so that several may bind in a zone.

        Eq. 10 adds ln(used / allowed) / a0 to gamma, where a0 is the limit's largest weight.
        """
        of_zones, joint = self.economy.zone_limits, self.economy.joint_limits
        zone_span = np.maximum(of_zones.per_unit.max(2, initial=0) - of_zones.per_unit.min(2, initial=0), 1)
        joint_span = 1.0 + (joint.by_limit(joint.per_unit.min(2, initial=0) * -1) > 0)
        zone_prices, joint_prices = self.point.zone_prices * enforced, self.point.joint_prices.copy()
        self.point = replace(self.point, zone_prices=zone_prices, joint_prices=joint_prices)

        def step() -> Array:
            before = np.append(zone_prices, joint_prices)
            for slot in range(zone_prices.shape[1]):
                lower = zone_prices - of_zones.slack(np.exp(self.log_new)) / zone_span
                zone_prices[:, slot] = (lower.clip(0) * enforced)[:, slot]
                self._build()
            for occupants in joint.occupants.T:
                which = np.unique(occupants[occupants >= 0])
                joint_prices[which] = (joint_prices - joint.slack(np.exp(self.log_new)) / joint_span).clip(0)[
                    which
                ]
                self._build()
            return np.append(zone_prices, joint_prices) - before

        _repeat(step, tolerance, BINDING_ITERATIONS)

    def _profits(self, rents: Array) -> Array:
        """With the cost adjustments, and before shadow prices."""
        adjusting = replace(Point.zeros(self.economy), adjustments=self.point.adjustments)
        return supply.log_new_units(self.economy, adjusting, rents)

    def _build(self) -> None:
        """Eq. 8, with rho from eq. A5."""
        log_new = self.profit - regulations.supply_charges(self.economy, self.point)
        self.log_new = log_new - self.economy.members @ supply.excess_output(self.economy, log_new)


def _repeat(
    step: Callable[[], Array], tolerance: float, most: int = LOCAL_ITERATIONS, stall: float = np.inf
) -> None:
    """Until the change is small, or is more than `stall` times the last."""
    last = np.inf
    for _ in range(most):
        change = np.abs(step()).max(initial=0.0)
        if not tolerance < change <= stall * last:
            return
        last = change
