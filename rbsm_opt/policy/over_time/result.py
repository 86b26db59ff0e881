"""A proved programme, beside the baseline's forecast."""

from collections.abc import Iterator
from dataclasses import dataclass
from math import isnan
from typing import Any

import pandas as pd

from rbsm_opt.appraisal import Appraisal
from rbsm_opt.core import Overview
from rbsm_opt.forecasting import Forecast
from rbsm_opt.land import LandMarket
from rbsm_opt.policy.account import what_is_done
from rbsm_opt.policy.result import Plan, in_folders
from rbsm_opt.words import counted


@dataclass(frozen=True, eq=False, repr=False)
class Programme(Plan):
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
        `baseline` and at the `optimum`, whether it is `binding`, and its `shadow_price` (NaN under levels).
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
    stationarity: float

    def overview(self) -> Overview:
        appraised = self.appraisal.overview()
        shown = f"No feasible direction gains more than {self.stationarity:.0e}, to first order."
        if isnan(self.stationarity):
            shown = f"All {counted(self.run.iterations, 'combination')} were tried."
        return Overview(
            "Programme found",
            f"{self.run.solver}, {self.run.seconds:.3g} s",
            f"Checked by a new forecast: largest residual {self.residual:.0e}.",
            [*self._notes(", over the whole path"), *appraised.notes, shown],
            appraised.table,
            appraised.footnotes,
            story=[*self._story(), *appraised.story],
        )

    def _story(self) -> Iterator[str]:
        """Period by period."""
        units = self.baseline.market.units
        for period, rows in self.decisions.groupby("period", sort=False):
            for sentence in what_is_done(rows.drop(columns="period"), self._instruments, units):
                yield f"In {period!s}, {sentence}" if period else sentence

    def tables(self) -> dict[str, pd.DataFrame]:
        return super().tables() | self.appraisal.tables()

    def summary(self) -> dict[str, Any]:
        own = {"kind": "programme", "stationarity": self.stationarity}
        return self.appraisal.summary() | super().summary() | own

    @property
    def _given(self) -> LandMarket | None:
        return self.baseline._given

    def files(self) -> dict[str, Any]:
        return super().files() | in_folders(baseline=self.baseline.files(), optimum=self.optimum.files())
