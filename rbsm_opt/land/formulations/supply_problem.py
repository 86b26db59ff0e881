"""The suppliers' problem (A1) at given rents, as a Pyomo model of its own."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyomo.environ as pyo

from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.land import check
from rbsm_opt.land.auction import Auction
from rbsm_opt.land.data import Array, LandData, by_supplier
from rbsm_opt.land.feasibility import prepare
from rbsm_opt.land.formulations.convex import SupplyProgram
from rbsm_opt.land.formulations.ipopt import IPOPT
from rbsm_opt.land.formulations.statement import new_model
from rbsm_opt.land.mechanisms.base import defines
from rbsm_opt.land.starts import cold_start
from rbsm_opt.land.system import State
from rbsm_opt.solvers import as_options
from rbsm_opt.solvers.editable import EditableProblem, Seal, report_duals, set_aside
from rbsm_opt.solvers.expressions import value_of
from rbsm_opt.solvers.ipopt import solve_nlp

_REMEDY = "State a limit as a regulation, or add a constraint to the model of `market.build`."


@dataclass(frozen=True, eq=False)
class SupplyResult:
    """Supply that has passed the check of eq. 8 and of the regulations.

    Attributes
    ----------
    new_units : Series
        The units built, by supplier, zone and type.
    rho : Series
        By supplier, in money: the level for which S = size exp(lambda (rent - cost - gamma a - rho)).
    shadow_prices : Series
        gamma, in money for one unit of each limit, by regulation and zone.
    residual : float
        The largest relative error that the check found.
    """

    new_units: pd.Series
    rho: pd.Series
    shadow_prices: pd.Series
    residual: float


class ProfitProgram(SupplyProgram):
    """The rents are part of the costs, with their sign turned."""

    def state_problem(self) -> None:
        self.add_frozen_feedback()
        self.model.profit = pyo.Objective(expr=self.add_building(), sense=pyo.maximize)
        self.add_limits()

    def _located(self, agent: str, *option: str) -> Any:
        raise InputError("The supply problem has no agents. Use market.build for constraints on them.")


class SupplyProblem(EditableProblem):
    """What suppliers would build at given rents. Made by `LandMarket.supply_problem`.

    They maximise profit plus entropy over lambda, subject to their shares and the regulations.

    Parameters
    ----------
    data
        The market's data, as it has read them.
    rents
        The rent of one unit, by zone and type.
    """

    def __init__(self, data: LandData, rents: pd.DataFrame | pd.Series) -> None:
        if data.at_risk is not None or any(defines(one, "cost") for one in data.mechanisms):
            raise InputError(
                "The supply problem takes costs, rents and the stock as given. Remove economies, "
                "anticipation, cost_slopes, demolition, owner_taxes, and any mechanism with a cost."
            )
        self._data, self._rents = data, _on_grid(data, rents)
        subsidies = data.construction_subsidies + np.nan_to_num(self._rents)[..., None]
        bare = replace(data, construction_subsidies=subsidies, mu=data.lambda_, mechanisms=(), mobile=None)
        economy = prepare(bare)
        if data.free_entry:  # it is the rents themselves that count, and not their differences
            origin = data.lambda_ * economy.scaling.rent_origin[..., None]
            economy = replace(economy, costs=economy.costs + origin)
        if not economy.layout.builds.any():
            raise InputError("The stock houses everyone, so there is no supply problem.")
        if economy.layout.builds.sum() > 1 and not data.free_entry:
            raise InputError("The supply problem has one total, but several submarkets build. Keep only one.")
        for z, v in np.argwhere(economy.layout.buildable.any(axis=2) & ~np.isfinite(self._rents)):
            raise InputError(f"rents: '{data.types[v]}' in '{data.zones[z]}' has no rent. Give a finite one.")
        super().__init__(new_model(data, "supply"))
        self._program = ProfitProgram(self.model, economy, cold_start(economy))
        self._seal = Seal(self.model, _REMEDY)

    def solve(self, *, solver_options: Mapping[str, Any] | None = None, log: bool = False) -> SupplyResult:
        """The checked supply. The model's quantities take its values.

        Parameters
        ----------
        solver_options, log
            As for `LandMarket.solve`.

        Returns
        -------
        SupplyResult
        """
        data, economy = self._data, self._program.economy
        _, constraints, _ = self._seal.additions()
        with set_aside(constraints):
            solution = solve_nlp(
                self.model, options=IPOPT | as_options(solver_options, "solver_options"), log=log
            )
        point, layout = self._program.point(solution), economy.layout
        state = State(economy, point, Auction(np.zeros(economy.bids.shape), np.zeros(economy.stock.shape)))
        new, prices = economy.scaling.unit * state.new, state.city.shadow_prices
        residuals = check.supply_residuals(data, new, self._rents, prices)
        if check.failures(residuals):
            cause = f"The supply problem ended on a point that fails the check (IPOPT: {solution.status})."
            remedy = "Try a smaller lambda, or other solver_options."
            raise ConvergenceError(f"{cause} {remedy}", new, residuals, solution.iterations)
        for row in constraints:
            body, (lower, upper) = value_of(row.body), (row.lb, row.ub)
            if not ((lower is None or lower <= body) and (upper is None or body <= upper)):
                raise InputError(f"The supply problem cannot impose '{row.name}'. {_REMEDY}")
        report_duals(self.model, [(row, 0.0) for row in constraints])
        charges = layout.limits.per_unit.T @ np.where(layout.closing, 0.0, prices)
        profits = self._rents[..., None] + data.construction_subsidies - data.costs
        sizes = data.sizes.clip(1e-300)[..., None]
        with np.errstate(all="ignore"):
            gaps = profits - charges.reshape(new.shape) - np.log(new / sizes) / data.lambda_
        # Each of a supplier's options tells its rho, and the largest does so most exactly.
        rho = [gaps[..., j].flat[new[..., j].argmax()] for j in range(len(data.suppliers))]
        return SupplyResult(
            new_units=by_supplier(data, new, "new_units"),
            rho=pd.Series(0.0 if data.free_entry else rho, data.suppliers, name="rho"),
            shadow_prices=pd.Series(prices, data.regulations.index, name="shadow_price"),
            residual=max(residuals.values()),
        )


def _on_grid(data: LandData, rents: pd.DataFrame | pd.Series) -> Array:
    if isinstance(rents, pd.Series) and rents.index.nlevels == 2 and rents.index.is_unique:
        rents = rents.unstack("type" if "type" in rents.index.names else -1)
    if not isinstance(rents, pd.DataFrame) or not (rents.index.is_unique and rents.columns.is_unique):
        raise InputError("rents must be a DataFrame of zones by types, or a Series over zone and type.")
    grid = rents.rename(index=str, columns=str).reindex(index=data.zones, columns=data.types)
    return grid.apply(pd.to_numeric, errors="coerce").to_numpy(float)
