"""A sweep's scenarios in one table."""

from collections.abc import Sequence
from typing import Any

import pandas as pd

from rbsm_opt.core import Market, Overview, Result, Run
from rbsm_opt.land import LandMarket
from rbsm_opt.scenarios.city import FREE_ENTRY, UNLIKE, UNSTABLE
from rbsm_opt.scenarios.runner.attempts import FAILURES, CaseResult
from rbsm_opt.scenarios.sweep.effects import alike, effects, groupings
from rbsm_opt.scenarios.sweep.idle import idle_axes
from rbsm_opt.scenarios.sweep.plan import COLUMNS, MEASURES, SweepPlan
from rbsm_opt.words import amount, counted, listing

SHOWN = 20  # rows in print; and of the reasons for failure, a quarter as many


class Sweep(Result):
    """Many scenarios of one model, in one table. Made by `sweep`.

    Parameters
    ----------
    plan
        The plan, as `sweep` has read it.
    outcomes
        One for each scenario, in the plan's order.
    resumed
        How many scenarios were read from the checkpoint.
    seconds
        The time taken.
    market
        The market that the scenarios change.
    baseline
        The outcome that a land model's benefits and changes in rent are measured from.

    Attributes
    ----------
    table : DataFrame
        A row for each scenario, numbered from 1 in the order of the plan. It has a column for each of `axes`
        and `measures`, the `status`, the solver's run, the `reason` for a failure, and `warnings`.
    axes : list of str
        The columns of `table` that describe a scenario.
    measures : list of str
        Those that sum up its equilibrium, such as `welfare` and `mean_rent`.
    results : dict of DataFrame
        The result tables that the plan keeps, by name, with `scenario` as their first column. Those of a land
        model may say who gains and where rents rise: `benefits` and `rent_changes`.
    market : Market
        The market that the scenarios change.
    resumed : int
        How many scenarios were read from the checkpoint.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    def __init__(
        self,
        plan: SweepPlan,
        outcomes: Sequence[CaseResult],
        resumed: int,
        seconds: float,
        market: Market | None = None,
        baseline: CaseResult | None = None,
    ) -> None:
        self.market = market
        numbers = pd.RangeIndex(1, len(outcomes) + 1, name="scenario")
        found = pd.DataFrame([outcome.cells for outcome in outcomes], numbers)
        self.axes = list(plan.axes)
        self.measures = [name for name in MEASURES if name in found]
        self.resumed = resumed  # scenarios that were read from the checkpoint
        optional = (*MEASURES, "rent_basis")
        cells = found.reindex(columns=[name for name in COLUMNS if name in found or name not in optional])
        cells = cells.astype({name: "Int64" for name in ("iterations", "binding") if name in cells})
        texts = {
            name: cells[name].astype(object).fillna("")
            for name in ("formulation", "solver", "reason", "warnings", "rent_basis")
            if name in cells
        }
        self.table = pd.DataFrame([case.labels for case in plan.cases], numbers).join(cells.assign(**texts))
        self.results = {
            name: table for name in plan.tables if (table := _stacked(outcomes, name)) is not None
        }

        solved = self.table[self.table["status"] == "solved"]
        formulation, solver = (", ".join(solved[name].unique()) for name in ("formulation", "solver"))
        self.run = Run(formulation, solver, int(solved["iterations"].sum()), seconds)
        self.residual = float(solved["residual"].max())
        compared = [*outcomes, baseline] if baseline and len(solved) else outcomes
        measures = self.table[self.measures]
        findings = [
            {"": measures.iloc[n : n + 1], **one.tables} if one.cells["status"] == "solved" else {}
            for n, one in enumerate(outcomes)
        ]
        self._bases = {one.cells["rent_basis"] for one in compared if "rent_basis" in one.cells}
        self.warnings = (*idle_axes(self.table[self.axes], findings), *self._grouped("warnings"))
        if baseline is not None and isinstance(market, LandMarket):
            self._compare(market, baseline, outcomes, plan.tables)

    def _compare(
        self, market: LandMarket, baseline: CaseResult, outcomes: Sequence[CaseResult], kept: list[str]
    ) -> None:
        if baseline.cells["status"] != "solved":
            self.warnings += (f"Nothing is compared, as the baseline failed: {baseline.cells['reason']}",)
            return
        if not baseline.tables["preferences"]["stable"].all():
            self.warnings += (f"Nothing is compared with the baseline, as {UNSTABLE}",)
            return
        unlike = [
            str(n)
            for n, one in enumerate(outcomes, 1)
            if one.tables and not alike(baseline.tables, one.tables)
        ]
        if unlike and "benefits" in kept:
            self.warnings += (f"Benefits are blank in scenario {listing(unlike)}: {UNLIKE}.",)
        found = [
            CaseResult({}, effects(market, baseline.tables, o.tables) if o.tables else {}) for o in outcomes
        ]
        for name in dict.fromkeys(name for outcome in found for name in outcome.tables):
            if name.startswith(tuple(kept)) and (table := _stacked(found, name)) is not None:
                bases = {"rent_basis": table["scenario"].map(self.table["rent_basis"])}
                self.results[name] = table.assign(**bases) if self.rent_note else table

    @property
    def rent_note(self) -> str:
        """A caution about the level of a land model's rents. It is empty where the market sets them."""
        if self._bases <= {"market"}:
            return ""
        if len(self._bases) > 1:
            return f"What sets the level of rents differs by scenario, as rent_basis says. {FREE_ENTRY}"
        held = "held by rent_level" if "held" in self._bases else "set to 0, as rents are relative"
        return f"The level of rents is {held}, so it is no effect of a scenario. {FREE_ENTRY}"

    def effects(self) -> dict[str, pd.DataFrame]:
        """Benefits and changes in rent by group, by title, with a column for each scenario.

        Returns
        -------
        dict of DataFrame
            Empty unless `results` has `benefits` or `rent_changes`.
        """
        shown = (
            {"Benefit of each agent": ("benefits", "benefit_each", ["agent"])}
            if "benefits" in self.results
            else {}
        )
        if "rent_changes" in self.results and isinstance(self.market, LandMarket):
            for name, by in groupings(self.market).items():
                shown[f"Change in rent by {' and '.join(by)}"] = name, "rent_change", by
        return {
            title: self.results[name].pivot_table(value, by, "scenario", sort=False)
            for title, (name, value, by) in shown.items()
            if self.results[name][value].notna().any()
        }

    @property
    def failed(self) -> pd.DataFrame:
        """The rows of `table` for each scenario without an equilibrium."""
        return self.table[self.table["status"] != "solved"]

    def _grouped(self, column: str) -> list[str]:
        """Each distinct text of a column once, with its scenarios."""
        texts = self.table.loc[self.table[column] != "", column]
        lines = [
            f"Scenario{'s' * (len(rows) > 1)} {listing([str(number) for number in rows.index])}: {text}"
            for text, rows in texts.groupby(texts, sort=False)
        ]
        if (more := len(lines) - SHOWN // 4) > 1:
            return [*lines[:-more], f"The column '{column}' has {more:,} more."]
        return lines

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"scenarios": self.table.reset_index(), **self.results}

    def summary(self) -> dict[str, Any]:
        return {
            **super().summary(),
            "converged": self.failed.empty,
            "kind": "sweep",
            "scenarios": len(self.table),
            "status": self.table["status"].value_counts(sort=False).to_dict(),
            "resumed": self.resumed,
        }

    def overview(self) -> Overview:
        statuses, size = self.table["status"], len(self.table)
        failures = [f"{count:,} {name}" for name in FAILURES if (count := (statuses == name).sum())]
        shown = self.table[[*self.axes, "status", *self.measures]]
        if self.rent_note:
            shown.insert(list(shown).index("mean_rent") + 1, "rent_basis", self.table["rent_basis"])
        shown = shown.head(SHOWN).astype(object).map(_cell)
        rest = f"\n... and {size - SHOWN:,} more." if size > SHOWN else ""
        for title, table in self.effects().items():
            if len(table) <= SHOWN and size <= SHOWN // 2:
                cells = table.round(6).astype(object).map(_cell).rename_axis(columns=None).reset_index()
                rest += f"\n\n{title}, against the baseline, by scenario:\n{cells.to_string(index=False)}"
        return Overview(
            f"{size - len(self.failed):,} of {counted(size, 'scenario')} solved",
            f"{self.run.seconds:.2g} s" + (f", {self.resumed:,} resumed" if self.resumed else ""),
            f"Largest residual {self.residual:.0e}." if len(self.failed) < size else "",
            table=shown.reset_index().to_string(index=False) + rest,
            footnotes=self._grouped("reason") + ([self.rent_note] if self.rent_note else []),
            qualifier=f"; {listing(failures)}" if failures else "",
        )


def _cell(value: Any) -> str:
    return value if isinstance(value, str) else "-" if pd.isna(value) else amount(round(value, 12) + 0)


def _stacked(outcomes: Sequence[CaseResult], name: str) -> pd.DataFrame | None:
    parts = {n: outcome.tables[name] for n, outcome in enumerate(outcomes, 1) if name in outcome.tables}
    if not parts:
        return None
    filled = {n: part for n, part in parts.items() if len(part)} or parts
    return pd.concat(filled, names=["scenario"]).reset_index("scenario").reset_index(drop=True)
