"""`fixed-point`: the paper's algorithm (section 3.3), kept as a cross-check."""

from dataclasses import replace

import numpy as np

from rbsm_opt.errors import ConvergenceError
from rbsm_opt.land.formulations.formulation import Formulation
from rbsm_opt.land.formulations.local_iterations import LocalIterations
from rbsm_opt.land.inputs.data import Mask
from rbsm_opt.land.numerics import Economy, Point, State
from rbsm_opt.land.numerics.stability import location_bound, supply_bound
from rbsm_opt.progress import progress_bar
from rbsm_opt.words import counted, names

TARGET = 1e-10
STALLED = 200  # general iterations without a new least error, after which continuation takes over


class FixedPoint(Formulation):
    """`iterations` counts general iterations, each a round of the four local fixed points."""

    solver = "NumPy"
    allowance = 12_000
    patience = 3_000
    longest_step = 0.4  # it needs weak feedback within a step, so it drifts all the way
    options = ("one_per_zone", "strict_bounds")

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
            return self._iterate(local, every, TARGET)

    def _iterate(self, local: LocalIterations, enforced: Mask | None, target: float) -> State:
        """Steps 4 and 5. `enforced` marks the zones' limits that may bind; None lifts every limit."""
        state, error, best = local.state(), 1.0, (np.inf, 0)
        for count in range(min(self.remaining, 50 if enforced is None else self.patience)):
            tolerance = max(TARGET / 100, error / 100)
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
            state = self._iterate(local, enforced, TARGET)
            broken = (np.where(enforced, 0.0, state.residuals.zone_prices) < -10 * TARGET).any(axis=1)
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
