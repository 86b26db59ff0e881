"""Many scenarios of one model, solved in parallel, in one table.

For a land model, each scenario may also be set against the baseline: who gains, and where rents rise.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from functools import cache, partial
from os import PathLike
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Market, Overview, Result, Run
from rbsm_opt.core.writing import digest, sparing_inputs
from rbsm_opt.errors import InputError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.market import reader_of
from rbsm_opt.land.measures import mean_rent, submarkets_of, surplus
from rbsm_opt.land.result import rent_basis
from rbsm_opt.scenarios.changes import Change, changed
from rbsm_opt.scenarios.common import Start, chosen, solve_options, starting_from
from rbsm_opt.scenarios.markets import (
    UNLIKE,
    UNSTABLE,
    Registered,
    comparable,
    groups_of,
    households_in,
    preferences,
    rent_note,
)
from rbsm_opt.scenarios.plan import COLUMNS, EFFECTS, MEASURES, RUN, Case, SweepPlan, idle_axes, read_plan
from rbsm_opt.scenarios.runner import FAILURES, CaseResult, Records, attempt, check_choice, key_of, run_all
from rbsm_opt.tables import InputWarning
from rbsm_opt.tables.sections import Document
from rbsm_opt.words import amount, counted, listing

__all__ = ["Sweep", "sweep"]

SHOWN = 20  # rows in print; and of the reasons for failure, a quarter as many
MONEY = "welfare", "total_profit", "mean_rent"
BLANK = dict.fromkeys(RUN, np.nan) | dict.fromkeys(("formulation", "solver", "reason", "warnings"), "")
Tables = Mapping[str, pd.DataFrame]
Solved = Mapping[int, CaseResult]  # by the number of the scenario


@sparing_inputs
def sweep(
    market: Market,
    plan: Document | SweepPlan,
    *,
    executor: Executor | str = "processes",
    workers: int | None = None,
    checkpoint: str | PathLike[str] | None = None,
    start: Start = None,
    formulation: str = "auto",
    prices: str | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    solver_options: Mapping[str, Any] | None = None,
) -> Sweep:
    """Solve every scenario of a plan.

    Parameters
    ----------
    market
        A market of any kind.
    plan
        A TOML file or a dictionary. Each listed scenario is crossed with every combination of the axes.

        - `scenario`: A list. Each has a `name` and a list `change`.
        - `vary`: The axes of a grid. Each is a change with a list of values.
        - `tables`: The result tables to keep, such as "rents" and "location".

        A change names a `setting`, or a `table` and its `column` with `where` to select rows. It gives a
        value to `set`, to `add` or to multiply by (`times`). See `docs/sweeps.md`. The rare cases are these:

        - `add` and `times` need a setting that the model states. Sections of one name count from 1, as in
          `rent_level.2.mean`.
        - In `regulations`, a group in `where` selects the group's own limits and those of its zones, so name
          the `regulation` too. In `rows`, a group counts as a key.
        - Only `set` gives an option its first reserve rent, lets a buyer and a good without a value trade, or
          connects two zones. `remove` disconnects zones.
        - `rows`, which may be a DataFrame, and `file` create a missing table, but add no attribute to one.
          Beside `file` you may give `encoding`, `decimal`, `delimiter` and `sheet`.
        - They replace a rental model's `incomes` or `listings` whole, and in its `costs` the steps of the
          categories that they name. To give fewer than there are, `remove` the old ones first.
        - New rows, codes such as -999 and a `remove` that leaves an option without a cost are doubted as in a
          model. If they are right, add `as_is = true` to the change.
        - A file of travel overwrites only the trips that it gives. For OMX, `matrix` names the one to use for
          `column`, and `mapping` its zone mapping.
    executor
        Where to solve: "processes" or "dask" on this machine, the address of a Dask scheduler, or any
        `concurrent.futures` executor, which is left running. Scenarios are sent by `cloudpickle`, so they
        may hold your script's functions and classes. A cluster's workers need this version of the package
        and one thread each, and a script that starts a cluster needs `if __name__ == "__main__":`.
        If a local process dies, each scenario that was under way is tried once more, alone.
    workers
        How many processes to start on this machine. By default one for each core, and at most 256.
    checkpoint
        A folder. Each finished scenario is kept there, and is not solved again while the model, its changes
        and their files, the options, `tables` and this package's version are the same. So a larger grid can
        reuse it. Scenarios that were invalid, crashed or ran out of memory are always tried again.
    start
        Where every search of a land model begins: a result or its folder, or False for a cold start.
        Without it, the market's own start.
    formulation, prices, tol, max_iterations, solver_options
        These go to `market.solve`. A formulation that your script has registered reaches the workers too.

    Returns
    -------
    Sweep
        A row for each scenario, failures included, and the result tables that the plan keeps.

    Examples
    --------
    >>> from concurrent.futures import ThreadPoolExecutor
    >>> import rbsm_opt as rb
    >>> plan = {"vary": [{"setting": "mu", "set": [3, 4]}]}
    >>> with ThreadPoolExecutor(1) as here:  # too small a sweep to be worth starting processes
    ...     found = rb.sweep(rb.load("models/prototype"), plan, executor=here)
    >>> found.table["status"].tolist()
    ['solved', 'solved']
    """
    started = perf_counter()
    if not isinstance(market, Market):
        raise InputError(f"The market is a {type(market).__name__}. Load it first, with rb.load.")
    market, workers = starting_from(market, start), check_choice(executor, workers)
    method = Registered(*chosen([formulation], ("auto", *market.formulations), "formulation", "sweep with"))
    options = solve_options(
        market, prices=prices, tol=tol, max_iterations=max_iterations, solver_options=solver_options
    )
    plan = plan if isinstance(plan, SweepPlan) else read_plan(plan, market)
    cases, records = {case: case for case in (plan.baseline, *plan.cases) if case}, None
    if checkpoint is not None:
        common, key = key_of(market, plan.tables, method, options), cache(_key)
        records = Records(checkpoint, {case: key_of(common, *map(key, case.changes)) for case in cases})
    work = partial(attempt, _solved, market, method, options, plan.tables)
    found, resumed = run_all(work, cases, executor, workers, records)
    return Sweep(market, plan, found, len(resumed - {plan.baseline}), perf_counter() - started)


def _key(change: Change) -> str:
    """Without the other values of its axis, so that a larger grid finds the records of a smaller one."""
    stated = change.source.model_dump(exclude={*change.source.VERBS, "name"}, exclude_unset=True)
    return key_of(stated, change.verb, digest(change.file) if change.file else change.value)


def _solved(market: Market, method: Registered, options: dict, kept: list, case: Case) -> CaseResult:
    """No scenario starts from another, so that no answer depends on their order."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        result = changed(market, case.changes).solve(method.here(), **options)
        every = result.tables()
    doubts = [str(warning.message) for warning in caught if warning.category is InputWarning]
    cells = {name: value for name, value in result.summary().items() if name in (*MEASURES, *RUN)}
    cells |= {"status": "solved", "warnings": " ".join(dict.fromkeys([*doubts, *result.warnings]))}
    tables = {name: every[name] for name in kept if name in every}
    if not isinstance(result, LandResult):
        means = every["prices"][["min_price", "max_price"]].mean().dropna()
        return CaseResult(cells | {f"mean_{name}": float(mean) for name, mean in means.items()}, tables)
    city = result.city
    cells["mean_rent"] = mean_rent(city, households_in(result.market, submarkets_of([result])))
    cells |= {"binding": int((result.shadow_prices > 0).sum()), "rent_basis": rent_basis(result)}
    if set(kept) & set(EFFECTS):  # what the comparison needs, in forms that a checkpoint can hold
        cells |= {
            "stable": bool(result.stable),
            "preferences": preferences(result.market, result.relative_rents),
        }
        mobile = False if city.data.mobile is None else city.data.mobile
        tables["clusters"] = result.counts.reset_index().assign(surplus=surplus(city), mobile=mobile)
        tables["options"] = every["rents"].assign(agents=city.located.sum(axis=2)[city.data.exists])
    return CaseResult(cells, tables)


class Sweep(Result):
    """Many scenarios of one model, in one table. Made by `sweep`.

    Parameters
    ----------
    market
        The market that the scenarios change.
    plan
        The plan, as `sweep` has read it.
    outcomes
        That of each of its cases, and of any baseline.
    resumed
        How many scenarios were read from the checkpoint.
    seconds
        The time taken.

    Attributes
    ----------
    table : DataFrame
        A row for each scenario, numbered from 1 in the order of the plan. It has a column for each of `axes`
        and `measures`, the `status`, the solver's run, the `reason` for a failure, and `warnings`.
    axes : list of str
        The columns of `table` that describe a scenario.
    measures : list of str
        Those that sum up its equilibrium. For land, `welfare` is that of the scenario's own model, so its
        differences are gains only at the same counts, tastes, mu and lambda. `mean_rent` is what
        agents pay. Of several submarkets it covers that of households, or else the first.
        `total_profit` is rent and construction subsidy less cost, over new units. It is not the builders'
        gain, which an appraisal gives and which may move the other way. For the other markets,
        `mean_min_price` and `mean_max_price` are unweighted, and observed rents give `eta`.
    results : dict of DataFrame
        The result tables that the plan keeps, by name, with `scenario` as their first column. Those of a land
        model may say who gains and where rents rise: `benefits` and `rent_changes`. A group's rents before
        and after are both weighted by the baseline's agents, so that a change in the mix is not one in rent.
    failed : DataFrame
        The rows of `table` for each scenario without an equilibrium.
    rent_note : str
        A caution about the level of a land model's rents. It is empty where the market sets them.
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
        self, market: Market, plan: SweepPlan, outcomes: Mapping, resumed: int, seconds: float
    ) -> None:
        self.market, self.resumed = market, resumed
        numbers = pd.RangeIndex(1, len(plan.cases) + 1, name="scenario")
        labels = pd.DataFrame([case.labels for case in plan.cases], numbers)
        cells = pd.DataFrame([BLANK | outcomes[case].cells for case in plan.cases], numbers).filter(COLUMNS)
        cells = cells.astype(dict.fromkeys(cells.filter(["iterations", "binding"]), "Int64"))
        self.table = labels.join(cells.fillna({"rent_basis": ""}))
        self.axes, self.measures = list(labels.columns), [name for name in MEASURES if name in cells]
        self.failed, good = self.table[cells["status"] != "solved"], cells[cells["status"] == "solved"]
        formulation, solver = (", ".join(good[name].unique()) for name in ("formulation", "solver"))
        self.run = Run(formulation, solver, int(cells["iterations"].sum()), seconds)
        self.residual = float(cells["residual"].max())
        self.rent_note = rent_note(filter(None, (one.cells.get("rent_basis") for one in outcomes.values())))

        solved = {n: outcomes[plan.cases[n - 1]] for n in good.index}
        self.results = _stacked({n: one.tables for n, one in solved.items()}, plan.tables)
        measured = {n: {"": good.loc[n:n, self.measures], **one.tables} for n, one in solved.items()}
        idle = idle_axes(labels, [measured.get(n, {}) for n in numbers])
        self.warnings = (*idle, *self._grouped("warnings"))
        if plan.baseline and isinstance(market, LandMarket):
            self._compare(market, outcomes[plan.baseline], solved, plan.tables)

    def _compare(self, market: LandMarket, baseline: CaseResult, solved: Solved, kept: list[str]) -> None:
        if not baseline.cells.get("stable"):
            cause = f"it failed: {baseline.cells['reason']}" if "reason" in baseline.cells else UNSTABLE
            self.warnings += (f"Nothing is compared with the baseline, as {cause}",)
            return
        unlike = [str(n) for n, one in solved.items() if not _alike(baseline, one)]
        if unlike and "benefits" in kept:
            self.warnings += (f"Benefits are blank in scenario {listing(unlike)}: {UNLIKE}.",)
        found = _stacked({n: _effects(baseline, one) for n, one in solved.items()}, kept)
        if (options := found.get("rent_changes")) is not None:
            found |= {name: _by_group(market, options, by) for name, by in _groupings(market).items()}
        for table in found.values() if self.rent_note else ():
            table["rent_basis"] = table["scenario"].map(self.table["rent_basis"])
        self.results |= found

    def effects(self) -> dict[str, pd.DataFrame]:
        """Benefits and changes in rent by group, by title, with a column for each scenario.

        Returns
        -------
        dict of DataFrame
            Empty unless `results` has `benefits` or `rent_changes`.
        """
        shown = {"Benefit of each agent": ("benefits", "benefit_each", ["agent"])}
        if "rent_changes" in self.results and isinstance(self.market, LandMarket):
            for name, by in _groupings(self.market).items():
                shown[f"Change in rent by {' and '.join(by)}"] = name, "rent_change", by
        return {
            title: self.results[name].pivot_table(value, by, "scenario", sort=False)
            for title, (name, value, by) in shown.items()
            if name in self.results and self.results[name][value].notna().any()
        }

    def _grouped(self, column: str) -> list[str]:
        """Each distinct text of a column once, with its scenarios."""
        texts = self.table.loc[self.table[column] != "", column]
        lines = [
            f"{'Scenarios' if len(rows) > 1 else 'Scenario'} {listing(list(map(str, rows.index)))}: {text}"
            for text, rows in texts.groupby(texts, sort=False)
        ]
        if (more := len(lines) - SHOWN // 4) > 1:
            return [*lines[:-more], f"The column '{column}' has {more:,} more."]
        return lines

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"scenarios": self.table.reset_index(), **self.results}

    def summary(self) -> dict[str, Any]:
        statuses = self.table["status"].value_counts(sort=False).to_dict()
        own = {"kind": "sweep", "scenarios": len(self.table), "status": statuses, "resumed": self.resumed}
        return super().summary() | {"converged": self.failed.empty} | own

    def overview(self) -> Overview:
        counts, size = self.table["status"].value_counts(), len(self.table)
        failures = [f"{counts[name]:,} {name}" for name in FAILURES if name in counts]
        words, basis = self.market.units, ["rent_basis"] if self.rent_note else []
        shown = self.table.filter([*self.axes, "status", *self.measures, *basis]).head(SHOWN)
        shown = shown.assign(**shown.filter(MONEY) * words.scale).astype(object).map(_cell)
        rest = f"\n... and {size - SHOWN:,} more." if size > SHOWN else ""
        for title, table in self.effects().items():
            if len(table) <= SHOWN and size <= SHOWN // 2:
                cells = words.named(table * words.scale).round(6).map(_cell).rename_axis(columns=None)
                rest += f"\n\n{title}, against the baseline, by scenario:\n"
                rest += cells.reset_index().to_string(index=False)
        notes = [f"Money is in {words.heading}."] if words.heading else []
        if len(set(words.submarkets.values())) > 1:
            notes.append("The mean rent is that of households, or else of the first submarket.")
        return Overview(
            f"{size - len(self.failed):,} of {counted(size, 'scenario')} solved",
            f"{self.run.seconds:.2g} s" + (f", {self.resumed:,} resumed" if self.resumed else ""),
            f"Largest residual {self.residual:.0e}." if len(self.failed) < size else "",
            notes=notes,
            table=shown.reset_index().to_string(index=False) + rest,
            footnotes=self._grouped("reason") + ([self.rent_note] if self.rent_note else []),
            qualifier=f"; {listing(failures)}" if failures else "",
        )


def _cell(value: Any) -> str:
    return value if isinstance(value, str) else "-" if pd.isna(value) else amount(round(value, 12) + 0)


def _stacked(found: Mapping[int, Tables], names: list[str]) -> dict[str, pd.DataFrame]:
    """Each of these tables that any scenario has, under a first column `scenario`."""
    stacked = {}
    for name in names:
        if parts := {n: tables[name] for n, tables in found.items() if name in tables}:
            filled = {n: part for n, part in parts.items() if len(part)} or parts  # or they spoil the dtypes
            stacked[name] = pd.concat(filled, names=["scenario"]).reset_index(0).reset_index(drop=True)
    return stacked


# Against the baseline


def _groupings(market: LandMarket) -> dict[str, list[str]]:
    """The tables of changes in rent by group, each with the columns that it goes by."""
    reader = reader_of(market)
    is_split = "submarket" in reader.tables["types"] and "submarket" not in reader.tables["zones"]
    groups = {name.replace("totals", "rent_changes", 1): by for name, by in reader.zone_groups().items()}
    return groups | {"rent_changes_by_zone": ["zone", "submarket"] if is_split else ["zone"]}


def _alike(baseline: CaseResult, scenario: CaseResult) -> bool:
    return comparable(baseline.cells["preferences"], scenario.cells["preferences"])


def _effects(baseline: CaseResult, scenario: CaseResult) -> Tables:
    """A scenario's benefit is that of its own agents, or under migration that of the baseline's."""
    old, new = (one.tables["clusters"].set_index("agent") for one in (baseline, scenario))
    each = new["surplus"] - old["surplus"] if _alike(baseline, scenario) else np.nan
    counts = new["count"].mask(new["mobile"], old["count"])
    total = (each * counts).where(new["count"] > 0, 0.0)
    benefits = new[["count"]].assign(benefit=total, benefit_each=each)

    old, new = (one.tables["options"].set_index(["zone", "type"]) for one in (baseline, scenario))
    options = pd.concat([old.add_prefix("baseline_"), new], axis=1, sort=False)
    options = options.fillna(options.filter(regex="units|agents").fillna(0.0))  # if only one has the option
    alike = (baseline.cells["rent_basis"] == "relative") == (scenario.cells["rent_basis"] == "relative")
    options["rent_change"] = options["rent"] - options["baseline_rent"] if alike else np.nan
    return {"benefits": benefits.reset_index(), "rent_changes": options.reset_index()}


def _by_group(market: LandMarket, options: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Both rents are weighted by the baseline's agents, so that a change in the mix is not one in rent."""
    reader, rents = reader_of(market), ["baseline_rent", "rent", "rent_change"]
    submarkets = pd.Series(reader.inputs["types"]["submarket"], reader.types)
    labels = {"zone": options["zone"], "submarket": options["type"].map(submarkets)}
    labels |= {str(name): options["zone"].map(cells) for name, cells in groups_of(market).items()}
    keys = [options["scenario"], *(labels[name].fillna("").rename(name) for name in by)]  # "" if it is new
    weights = options["baseline_agents"].where(options["rent_change"].notna())
    sums = options.drop(columns=["scenario", "zone", "type"]).assign(**options[rents].mul(weights, axis=0))
    sums = sums.groupby(keys, sort=False).sum()
    sums[rents] = sums[rents].div(weights.groupby(keys, sort=False).sum(), axis=0)
    return sums.reset_index()
