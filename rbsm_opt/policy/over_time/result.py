"""A proved programme, beside the baseline's forecast."""

from dataclasses import dataclass
from math import isfinite, isnan
from typing import Any

import pandas as pd

from rbsm_opt.appraisal import Appraisal
from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.core.units import A_YEAR
from rbsm_opt.forecasting import Forecast
from rbsm_opt.land import LandMarket
from rbsm_opt.policy.account import goal, what_is_done
from rbsm_opt.policy.instruments import Instrument
from rbsm_opt.policy.result import in_folders
from rbsm_opt.words import amount, counted


@dataclass(frozen=True, eq=False, repr=False)
class Programme(Result):
    """What to do in which period. Made by `optimize`, from a policy with a `scenario`.

    Every figure is that of `optimum`, an ordinary forecast under the programme.

    Attributes
    ----------
    baseline, optimum : Forecast
        The city's path without the programme, and with it.
    appraisal : Appraisal
        The one against the other, at the policy's discount rate.
    sense, objective_name : str
        "maximize" or "minimize", and what.
    objective, baseline_objective : float
        Its value over the whole path, with the programme and without.
    decisions : DataFrame
        A row for each decision: its `instrument` and `kind`, its `period` and other labels, its `value`,
        and its `lower` and `upper` bounds. The period is blank where one value holds in all.
    constraints : DataFrame
        By constraint, period and where it applies: its `lower` and `upper` bounds, its value at the
        `baseline` and at the `optimum`, and its `shadow_price`, which is NaN under levels.
    outcomes : DataFrame
        By outcome and period: the `baseline` and `optimum` of welfare, outlay and the objective's terms.
    stationarity : float
        The steepest gain in a feasible direction, relative to the objective's slopes. NaN under levels.
    run : Run
        The method, its time, and its iterations or the combinations of levels that it tried.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    baseline: Forecast
    optimum: Forecast
    appraisal: Appraisal
    sense: str
    objective_name: str
    objective: float
    baseline_objective: float
    decisions: pd.DataFrame
    constraints: pd.DataFrame
    outcomes: pd.DataFrame
    stationarity: float
    run: Run
    residual: float
    warnings: tuple[str, ...]
    _instruments: dict[str, Instrument]

    def overview(self) -> Overview:
        appraised, iterations = self.appraisal.overview(), self.run.iterations
        units = self.baseline.market.units
        shown = f"No feasible direction gains more than {self.stationarity:.0e}, to first order."
        if isnan(self.stationarity):
            shown = f"All {counted(iterations, 'combination')} were tried."
        aim = goal(self, lambda value: units.money(value * A_YEAR[units.period or "year"]))
        rules = self.constraints.reset_index().drop(columns="baseline")
        tables = [
            _shown(self.decisions.drop(columns=["kind", "lower", "upper"])),
            _shown(rules),
            appraised.table,
        ]
        return Overview(
            "Programme found",
            f"{self.run.solver}, {self.run.seconds:.3g} s",
            f"Checked by a new forecast: largest residual {self.residual:.0e}.",
            [f"{aim}, over the whole path.", *appraised.notes, shown],
            "\n\n".join(filter(None, tables)),
            appraised.footnotes,
            story=[*what_is_done(self.decisions, self._instruments, units), *appraised.story],
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        own = {"constraints": self.constraints.reset_index(), "outcomes": self.outcomes.reset_index()}
        return {"decisions": self.decisions.copy(), **own, **self.appraisal.tables()}

    def summary(self) -> dict[str, Any]:
        names = "sense", "objective_name", "objective", "baseline_objective", "stationarity"
        own = {"kind": "programme", **{name: getattr(self, name) for name in names}}
        return self.appraisal.summary() | super().summary() | own

    @property
    def _given(self) -> LandMarket | None:
        return self.baseline._given

    def files(self) -> dict[str, Any]:
        return super().files() | in_folders(baseline=self.baseline.files(), optimum=self.optimum.files())


def _shown(table: pd.DataFrame) -> str:
    """Without blank columns, and without the middle of a long table."""
    cells = table.map(lambda x: x if isinstance(x, str) else amount(round(x, 8)) if isfinite(x) else "")
    return cells.loc[:, (cells != "").any()].to_string(index=False, max_rows=50) if len(table) else ""
