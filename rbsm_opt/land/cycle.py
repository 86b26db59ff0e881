"""The local iterations of the paper's algorithm (section 3.3)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbsm_opt.land import supply
from rbsm_opt.land.auction import auction, zone_mix
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.point import Point
from rbsm_opt.land.system import State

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


class Cycle:
    """The four fixed points of eq. 19. Each is iterated alone while the others stand still."""

    def __init__(self, economy: Economy, start: Point) -> None:
        first = State(economy, start).balanced()
        self.economy, self.point, self.log_new = economy, first.point, first.log_new
        self.profit = supply.profits(economy, self.point, first.auction.rents)
        self.location_step = 1.0
        self.level_damping, self.supply_damping = Damping(1.0), Damping(min(1.0, 1 / economy.ratio))

    def state(self) -> State:
        return State(self.economy, self.point).balanced()

    def adjust_levels(self, tolerance: float) -> None:
        """Eq. 12. Levels cannot mend a submarket's total while supply stands still, so that goes last."""
        economy, layout = self.economy, self.economy.layout
        units = economy.stock + np.exp(self.log_new).sum(axis=2)
        submarket = layout.submarket[economy.scaling.agents]
        room = np.bincount(layout.option_submarket[layout.active], units[layout.active])
        surplus = np.where(layout.builds, np.log(room / np.bincount(submarket, economy.counts)), 0.0)[
            submarket
        ]

        def step() -> Array:
            housed = np.tensordot(units, auction(economy, self.point).winners, 2) + supply.TINY
            change = np.log(economy.counts / housed) + surplus
            self.point = replace(self.point, levels=self.point.levels + change)
            return change

        before = self.point.levels
        _repeat(step, tolerance, stall=0.9)  # barred bids may leave no solution at this supply
        move = self.level_damping.step * (self.point.levels - before - surplus / max(1.0, economy.ratio))
        self.level_damping.note(move - move.mean())
        levels = before + move
        anchor_level = np.where(economy.anchor >= 0, levels[economy.anchor], 0.0)
        self.point = replace(self.point, levels=levels - anchor_level)

    def adjust_location(self, tolerance: float) -> None:
        """Eq. 4. Probabilities depend on one another only through the zone's attributes."""

        def step() -> Array:
            winners = auction(self.economy, self.point).winners
            change = zone_mix(self.economy, winners, self.log_new).attributes - self.point.attributes
            self.point = replace(self.point, attributes=self.point.attributes + self.location_step * change)
            return change

        if self.point.attributes.size:
            _repeat(step, tolerance)

    def adjust_supply(self, tolerance: float) -> None:
        """Eq. 9."""
        economy = self.economy
        if not economy.totals.size:
            return
        bidding, last_profit = auction(economy, self.point), self.profit

        def step() -> Array:
            new = np.exp(self.log_new)
            if economy.adjusts_costs:
                mix = zone_mix(economy, bidding.winners, self.log_new)
                adjustments = supply.cost_adjustments(economy, bidding.winners, mix, new, new.sum(axis=0))
                self.point = replace(self.point, adjustments=adjustments)
            target = supply.profits(economy, self.point, bidding.rents)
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
        economy, limits = self.economy, self.economy.limits
        zone_span = np.maximum(
            limits.zone_weights.max(2, initial=0) - limits.zone_weights.min(2, initial=0), 1
        )
        wide_span = limits.wide_on_new.max((1, 2, 3), initial=0) - limits.wide_on_new.min(
            (1, 2, 3), initial=0
        )
        zone, wide = self.point.zone_prices * enforced, self.point.wide_prices.copy()
        self.point = replace(self.point, zone_prices=zone, wide_prices=wide)

        def step() -> Array:
            before = np.concatenate([zone.ravel(), wide])
            for slot in range(zone.shape[1]):
                slack = supply.zone_usage(economy, np.exp(self.log_new)).slack[:, slot]
                zone[:, slot] = (zone[:, slot] - slack / zone_span[:, slot]).clip(0) * enforced[:, slot]
                self._build()
            for c in range(len(wide)):
                wide[c] = max(
                    0.0, wide[c] - supply.wide_usage(economy, np.exp(self.log_new)).slack[c] / wide_span[c]
                )
                self._build()
            return np.concatenate([zone.ravel(), wide]) - before

        _repeat(step, tolerance, BINDING_ITERATIONS)

    def _build(self) -> None:
        """Eq. 8, with rho from eq. A5."""
        log_new = supply.log_new_units(self.economy, self.point, self.profit)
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
