"""`fixed-point`: the paper's algorithm (section 3.3), kept as a cross-check."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land import supply
from rbsm_opt.land.auction import auction, zone_mix
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.labels import counted, listing
from rbsm_opt.land.point import Point
from rbsm_opt.land.search import Search
from rbsm_opt.land.stability import location_bound, supply_bound
from rbsm_opt.land.system import State
from rbsm_opt.progress import progress_bar

TARGET = 1e-10
LOCAL_ITERATIONS = 10  # for levels, location and supply
BINDING_ITERATIONS = 200  # for shadow prices, whose iterations are cheap and slow


class FixedPoint(Search):
    """`iterations` counts general iterations, each a round of the four local fixed points."""

    solver = "NumPy"
    allowance = 3_000
    options = ("one_per_zone", "strict_bounds")

    def attempt(self, economy: Economy, start: Point) -> State:
        self.continues = False
        self.variables = self.constraints = economy.bids.size + economy.costs.size + len(start.vector())
        self.status = "the iteration diverges"
        cycle = Cycle(economy, start)
        every = np.ones(start.zone_prices.shape, bool)
        with np.errstate(all="ignore"), progress_bar("Fixed point") as self.bar:
            if (every.size or start.wide_prices.size) and not start.zone_prices.any():
                self._iterate(cycle, None, 1e-3)  # the unregulated pass is only a start
            if self.one_per_zone and every.size:
                return self._with_one_per_zone(cycle)
            return self._iterate(cycle, every, TARGET)

    def _iterate(self, cycle: "Cycle", enforced: Mask | None, target: float) -> State:
        """Steps 4 and 5. `enforced` marks the zones' limits that may bind; None lifts every limit."""
        state, error = cycle.state(), 1.0
        for _ in range(min(self.remaining, 50) if enforced is None else self.remaining):
            tolerance = max(TARGET / 100, error / 100)
            cycle.adjust_levels(tolerance)
            self._bounds(cycle, state)
            cycle.adjust_location(tolerance)
            cycle.adjust_supply(tolerance)
            if enforced is not None:
                cycle.bind(enforced, tolerance)
            state = cycle.state()
            error = _error(state, enforced)
            self.iterations += 1
            self.history.append(error)
            self.bar.update()
            if not target < error < np.inf:
                break
        return state

    def _bounds(self, cycle: "Cycle", state: State) -> None:
        """The Bounds procedure. The paper stops outside them, though they are not necessary conditions."""
        bounds = {"B4": location_bound(state), "B8": supply_bound(state)}
        cycle.location_step = 1 / max(1.0, bounds["B4"])
        for name, bound in bounds.items():
            if bound >= 1 and self.strict_bounds:
                raise ConvergenceError(
                    f"No convergence: bound {name} is {bound:.3g} in iteration {self.iterations + 1}, and the "
                    "paper requires less than 1. Leave out strict_bounds, or use another formulation.",
                    iterations=self.iterations,
                )
            if bound >= 1 and not self.warnings:
                self.warnings.append(f"The iteration left bound {name}, where the paper's own would stop.")

    def _with_one_per_zone(self, cycle: "Cycle") -> State:
        """The paper's Binding: each zone enforces its most violated limit, and switches if another breaks."""
        state = cycle.state()
        chosen = state.zone_usage.slack.argmin(axis=1)
        slots = np.arange(state.zone_usage.slack.shape[1])
        for _ in range(2 * len(slots) + 2):
            enforced = slots == chosen[:, None]
            state = self._iterate(cycle, enforced, TARGET)
            broken = (np.where(enforced, 0.0, state.zone_usage.slack) < -10 * TARGET).any(axis=1)
            if not broken.any() or self.remaining <= 0:
                return state
            chosen = np.where(broken, state.zone_usage.slack.argmin(axis=1), chosen)
        zones = [f"'{zone}'" for zone in cycle.economy.data.zones[broken]]
        raise ConvergenceError(
            f"The paper's rule of one binding regulation per zone fails in {counted(len(zones), 'zone')} "
            f"({listing(zones)}): whichever is enforced, another is broken. Leave out one_per_zone.",
            residuals={"limits": float(-state.zone_usage.slack.min())},
            iterations=self.iterations,
        )


class Cycle:
    """The four fixed points of eq. 19. Each is iterated alone while the others stand still."""

    def __init__(self, economy: Economy, start: Point) -> None:
        first = State(economy, start).balanced()
        self.economy, self.point, self.log_new = economy, first.point, first.log_new
        self.profit = supply.profits(economy, self.point, first.auction.rents)
        self.location_step, self.supply_step = 1.0, min(1.0, 1 / economy.ratio)
        self.last_move: Array | None = None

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

        _repeat(step, tolerance)
        levels = self.point.levels - surplus / max(1.0, economy.ratio)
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
        """Eq. 9. Suppliers move only part of the way, and less once they have overshot."""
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
            self.profit = last_profit + self.supply_step * move
            self._build()
            return np.exp(self.log_new) - new

        _repeat(step, tolerance, LOCAL_ITERATIONS if economy.adjusts_costs else 1)
        move, weights = np.nan_to_num(self.profit - last_profit), np.exp(self.log_new)
        move = np.sqrt(weights) * (move - np.average(move, weights=weights))
        if self.last_move is not None:
            overshot = np.vdot(move, self.last_move) < -0.5 * np.vdot(self.last_move, self.last_move)
            self.supply_step = self.supply_step / 2 if overshot else min(1.0, self.supply_step * 1.1)
        self.last_move = move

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


def _repeat(step: Callable[[], Array], tolerance: float, most: int = LOCAL_ITERATIONS) -> None:
    for _ in range(most):
        if not np.abs(step()).max(initial=0.0) > tolerance:
            return


def _error(state: State, enforced: Mask | None) -> float:
    """The state's error, without the limits that are not enforced."""
    point, residuals = state.point, state.residuals
    zone = np.minimum(point.zone_prices, residuals.zone_prices) * (0 if enforced is None else enforced)
    wide = np.minimum(point.wide_prices, residuals.wide_prices) * (enforced is not None)
    return float(np.abs(replace(residuals, zone_prices=zone, wide_prices=wide).vector()).max())
