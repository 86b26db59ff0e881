"""`fixed-point`: the paper's algorithm (section 3.3), kept as a cross-check.

A general iteration goes round four fixed points, each iterated alone while the others stand still: levels
(eq. 12), location (eq. 4), supply (eq. 9) and shadow prices (eq. 10).
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land.auction import Auction, auction
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.economy import Economy, clearing_shifts
from rbsm_opt.land.formulations.formulation import Formulation
from rbsm_opt.land.stability import location_bound, supply_bound
from rbsm_opt.land.starts import cold_start
from rbsm_opt.land.system import Point, State, excess_output, profits_at, scaled_bids, supply_charges
from rbsm_opt.progress import progress_bar
from rbsm_opt.words import counted, names

STALLED = 200  # general iterations without a new least error, after which continuation takes over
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
        self.location_step, self.term_damping = 1.0, Damping(0.5)
        self.level_damping, self.supply_damping = Damping(1.0), Damping(min(1.0, 1 / economy.ratio))

    def state(self) -> State:
        return State(self.economy, self.point).balanced()

    def at_supply(self, bidding: Auction | None = None) -> State:
        """The market while supply stands still."""
        return State(self.economy, self.point, bidding).given(log_new=self.log_new)

    def adjust_levels(self, tolerance: float) -> None:
        """Eq. 12. Levels cannot mend a submarket's total while supply stands still, so that goes last."""
        economy, layout, free = self.economy, self.economy.layout, self.economy.data.free_entry
        units = economy.stock + np.exp(self.log_new).sum(axis=2)
        submarket = layout.submarket[economy.scaling.agents]
        room = np.bincount(layout.option_submarket[layout.active], units[layout.active])
        demand = np.bincount(submarket, economy.counts)
        surplus = np.where(layout.builds, np.log(room / demand), 0.0)[submarket]

        def step() -> Array:
            housed = self.at_supply().housed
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
            offered = auction(scaled_bids(economy, self.point)).rents
            log_new = np.logaddexp.reduce(state.log_new, axis=2)
            shifts = clearing_shifts(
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
        if self.economy.terms.of_bids.size:
            self.term_damping.note(self._adjust_terms(self.at_supply(), self.term_damping.step, of_bids=True))

    def _adjust_terms(self, state: State, step: float, *, of_bids: bool) -> Array:
        """Move the terms of bids, or else those of costs, towards what the mechanisms make of the city."""
        terms = self.economy.terms
        is_of_bids = np.arange(terms.width) < terms.of_bids[0].size
        move = -step * state.condition("terms") * (is_of_bids if of_bids else ~is_of_bids)
        self.point = replace(self.point, terms=self.point.terms + move)
        return move

    def adjust_supply(self, tolerance: float) -> None:
        """Eq. 9."""
        economy = self.economy
        if not economy.layout.builds.any():
            return
        bidding, last_profit = State(economy, self.point).auction, self.profit

        def step() -> Array:
            new = np.exp(self.log_new)
            if economy.terms.of_costs.size:
                self._adjust_terms(self.at_supply(bidding), 1.0, of_bids=False)
            target = self._profits(bidding.rents)
            move = np.nan_to_num(target - last_profit)  # 0 where nothing can be built
            self.profit = last_profit + self.supply_damping.step * move
            self._build()
            return np.exp(self.log_new) - new

        _repeat(step, tolerance, LOCAL_ITERATIONS if economy.terms.of_costs.size else 1)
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
        """With the terms of costs, and before shadow prices."""
        adjusting = replace(Point.zeros(self.economy), terms=self.point.terms)
        return profits_at(self.economy, adjusting, rents)

    def _build(self) -> None:
        """Eq. 8, with rho from eq. A5."""
        log_new = self.profit - supply_charges(self.economy, self.point)
        self.log_new = log_new - self.economy.members @ excess_output(self.economy, log_new)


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


@dataclass(eq=False)
class FixedPoint(Formulation):
    """`iterations` counts general iterations, each a round of the four local fixed points."""

    allowance = 12_000
    patience = 3_000
    longest_step = 0.4  # it needs weak feedback within a step, so it drifts all the way
    options = ("one_per_zone", "strict_bounds")

    one_per_zone: bool = False
    strict_bounds: bool = False

    def attempt(self, economy: Economy, start: Point) -> State:
        self.continues = not (self.one_per_zone or self.strict_bounds)  # the paper has no continuation
        self.variables = self.constraints = economy.bids.size + economy.costs.size + len(start.vector())
        self.status = "the iteration diverges"
        local = LocalIterations(economy, start)
        every = np.ones(start.zone_prices.shape, bool)
        with np.errstate(all="ignore"), progress_bar("Fixed point") as self.bar:
            if (every.size or start.joint_prices.size) and not start.zone_prices.any():
                self._iterate(local, None, 1e-3)  # the unregulated pass is only a start
            if self.one_per_zone and every.size:
                return self._with_one_per_zone(local)
            return self._iterate(local, every, self.target)

    def _iterate(self, local: LocalIterations, enforced: Mask | None, target: float) -> State:
        """Steps 4 and 5. `enforced` marks the zones' limits that may bind; None lifts every limit."""
        state, error, best = local.state(), 1.0, (np.inf, 0)
        for count in range(min(self.remaining, 50 if enforced is None else self.patience)):
            tolerance = max(self.target / 100, error / 100)
            local.adjust_levels(tolerance)
            self._bounds(local, state)
            local.adjust_location(tolerance)
            local.adjust_supply(tolerance)
            if enforced is not None:
                local.bind(enforced, tolerance)
            state = local.state()
            error = _error(state, enforced)
            self.iterations += 1
            self.history.append(error)
            self.bar.update()
            best = min(best, (error, count))
            if not target < error < np.inf or (self.continues and count > best[1] + STALLED):
                break
        return state

    def _bounds(self, local: LocalIterations, state: State) -> None:
        """The Bounds procedure. The paper stops outside them, though they are not necessary conditions."""
        bounds = {"B4": location_bound(state), "B8": supply_bound(state)}
        local.location_step = 1 / max(1.0, bounds["B4"])
        for name, bound in bounds.items():
            if bound >= 1 and self.strict_bounds:
                raise ConvergenceError(
                    f"No convergence: bound {name} is {bound:.3g} in iteration {self.iterations + 1}, and "
                    "the paper requires less than 1. Leave out strict_bounds, or use another formulation.",
                    iterations=self.iterations,
                )
            if bound >= 1 and not self.warnings:
                self.warnings.append(f"The iteration left bound {name}, where the paper's own would stop.")

    def _with_one_per_zone(self, local: LocalIterations) -> State:
        """The paper's Binding: each zone enforces its most violated limit, and switches if another breaks."""
        state = local.state()
        chosen = state.residuals.zone_prices.argmin(axis=1)
        slots = np.arange(state.residuals.zone_prices.shape[1])
        for _ in range(2 * len(slots) + 2):
            enforced = slots == chosen[:, None]
            state = self._iterate(local, enforced, self.target)
            broken = (np.where(enforced, 0.0, state.residuals.zone_prices) < -10 * self.target).any(axis=1)
            if not broken.any() or self.remaining <= 0:
                return state
            chosen = np.where(broken, state.residuals.zone_prices.argmin(axis=1), chosen)
        zones = local.economy.data.zones[np.flatnonzero(broken)]
        raise ConvergenceError(
            f"The paper's rule of one binding regulation per zone fails in {counted(len(zones), 'zone')} "
            f"({names(zones)}): whichever is enforced, another is broken. Leave out one_per_zone.",
            residuals={"limits": float(-state.residuals.zone_prices.min())},
            iterations=self.iterations,
        )


def _error(state: State, enforced: Mask | None) -> float:
    """The state's error, without the limits that are not enforced."""
    point, residuals = state.point, state.residuals
    zone = np.minimum(point.zone_prices, residuals.zone_prices) * (0 if enforced is None else enforced)
    joint = np.minimum(point.joint_prices, residuals.joint_prices) * (enforced is not None)
    return float(np.abs(replace(residuals, zone_prices=zone, joint_prices=joint).vector()).max())


def local_steps(economy: Economy) -> Iterator[tuple[str, Callable[[], None], Callable[[], Array]]]:
    """The fixed points of the first general iteration in turn: a name, one full step, and its unknowns."""
    local = LocalIterations(economy, cold_start(economy))  # at an infinite tolerance its methods step once

    def adjust_levels() -> None:
        local.level_damping = Damping(1.0)
        local.adjust_levels(np.inf)

    def adjust_supply() -> None:  # rents answer to what is built, while the winners stand still
        local.supply_damping = Damping(1.0)
        local.adjust_supply(np.inf)
        local.point = replace(local.point, attributes=local.at_supply(winners).mix.attributes)

    yield "levels", adjust_levels, lambda: local.point.levels
    yield "location", lambda: local.adjust_location(np.inf), lambda: local.at_supply().auction.winners
    winners, every = local.at_supply().auction, np.ones(local.point.zone_prices.shape, bool)
    yield "supply", adjust_supply, lambda: local.log_new
    yield "shadow prices", lambda: local.bind(every, np.inf), lambda: local.point.zone_prices
