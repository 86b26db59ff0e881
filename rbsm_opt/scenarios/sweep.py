"""Solving every scenario of a plan, and keeping what comes back."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import cache, partial
from inspect import signature
from os import PathLike
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Market, Overview, Result, Run
from rbsm_opt.core.formats import encode
from rbsm_opt.core.writing import digest, sparing_inputs
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.interface import data_of, reader_of, surplus_of
from rbsm_opt.scenarios.changes import Change, changed
from rbsm_opt.scenarios.city import (
    FREE_ENTRY,
    UNLIKE,
    UNSTABLE,
    comparable,
    option_table,
    preferences,
    rent_basis,
)
from rbsm_opt.scenarios.common import Start, arguments, starting_from
from rbsm_opt.scenarios.plan import COLUMNS, EFFECTS, MEASURES, RUN, SweepPlan, idle_axes, read_plan
from rbsm_opt.scenarios.runner import (
    FAILURES,
    CaseResult,
    Records,
    attempt,
    check_choice,
    key_of,
    market_key,
    run_all,
)
from rbsm_opt.tables import InputWarning, Table
from rbsm_opt.tables.pairs import OmxFile
from rbsm_opt.tables.reading import ReadingOptions
from rbsm_opt.tables.sections import Document
from rbsm_opt.words import amount, counted, listing

__all__ = ["Sweep", "sweep"]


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
        value to `set`, to `add` or to multiply by (`times`). See `docs/sweeps.md`.
    executor
        Where to solve: "processes" or "dask" on this machine, the address of a Dask scheduler, or any
        `concurrent.futures` executor.
    workers
        How many processes to start on this machine. By default, one for each core.
    checkpoint
        A folder. Each finished scenario is kept there, and is not solved again.
    start
        Where every search of a land model begins: a result or its folder, or False for a cold start.
        Without it, the market's own start.
    formulation, prices, max_iterations, solver_options
        These go to `market.solve`.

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
    market = starting_from(market, start)
    options = _solve_options(
        market, formulation, solver_options, prices=prices, max_iterations=max_iterations
    )
    workers = check_choice(executor, workers)
    if not isinstance(plan, SweepPlan):
        plan = read_plan(plan, market)

    records = None if checkpoint is None else records_in(checkpoint, market, plan, options)
    cases = {case: case.changes for case in (plan.baseline, *plan.cases) if case}
    work = partial(attempt, _solved, market, options, plan.tables)
    found, resumed = run_all(work, cases, executor, workers, records)
    baseline = found.pop(plan.baseline) if plan.baseline else None
    return Sweep(
        plan, [*found.values()], len(resumed & set(found)), perf_counter() - started, market, baseline
    )


def _solve_options(market: Market, formulation: str, solver_options: Any, **plain: Any) -> dict[str, Any]:
    """A wrong option is refused here, or it would fail every scenario in turn."""
    if formulation not in (known := ("auto", *market.formulations)):
        raise InputError(f"sweep: formulation cannot be '{formulation}'. {suggestion(formulation, known)}")
    options = {"formulation": formulation, **arguments("sweep", **plain).to_dict()}
    if solver_options is not None:
        options["solver_options"] = solver_options
    for name in sorted(options.keys() - signature(market.solve).parameters.keys()):
        raise InputError(f"The option {name} does not apply to {market.kind} models. Leave it out.")
    return options


def _solved(
    market: Market, options: Mapping[str, Any], kept: Sequence[str], changes: Sequence[Change]
) -> CaseResult:
    """No scenario starts from another, so that no answer depends on their order."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        result = changed(market, changes).solve(**options)
        tables = result.tables()
    doubts = [str(warning.message) for warning in caught if warning.category is InputWarning]
    cells = {"status": "solved", **_measures(result, tables)}
    cells["warnings"] = " ".join(dict.fromkeys([*doubts, *result.warnings]))
    tables = {name: tables[name] for name in kept if name in tables}
    if isinstance(result, LandResult):
        cells["rent_basis"] = rent_basis(result)
        tables |= standing(result) if set(kept) & set(EFFECTS) else {}
    return CaseResult(cells, tables)


def _measures(result: Result, tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    cells = {name: value for name, value in result.summary().items() if name in (*MEASURES, *RUN)}
    if "prices" in tables:
        means = tables["prices"][["min_price", "max_price"]].mean().dropna()
        return cells | {f"mean_{name}": float(mean) for name, mean in means.items()}
    let = tables["rents"].dropna(subset="rent")
    return cells | {
        "mean_rent": float(let["rent"] @ let["units"] / let["units"].sum()),
        "binding": int(tables["regulation_costs"]["binding"].sum()),
    }


# What a scenario's answer depends on, and so what tells its record from another's.


TRAVEL_KEYS = ("both_ways", "matrix", "mapping", *ReadingOptions.names())  # of a change to `travel`


def records_in(
    folder: str | PathLike[str], market: Market, plan: SweepPlan, options: Mapping[str, Any]
) -> Records:
    common, fingerprint = key_of([market_key(market), options, plan.tables]), cache(_fingerprint)
    cases = filter(None, [*plan.cases, plan.baseline])
    return Records(folder, {case: key_of([common, *map(fingerprint, case.changes)]) for case in cases})


def _fingerprint(change: Change) -> str:
    if callable(change.value):
        raise change.source.error(change.verb, "a checkpoint cannot tell one Python function from another.")
    value = change.value
    if isinstance(value, pd.DataFrame):  # the index of a square matrix has its labels
        value = encode(
            "rows.csv", value.reset_index(allow_duplicates=True) if change.table == "travel" else value
        )
    if change.table == "travel":
        stated = {key: item for key, item in change.source.to_dict().items() if key in TRAVEL_KEYS}
        value = [
            stated,
            digest(change.file) if change.file else None,
            None if isinstance(value, Table | OmxFile) else value,
        ]
    return key_of([change.verb, value, change.setting, change.table, change.column, change.where])


# Who gains and where rents rise: each scenario of a land model against the baseline.


Tables = Mapping[str, pd.DataFrame]


def groupings(market: LandMarket) -> dict[str, list[str]]:
    """The tables of changes in rent, each with the columns that it goes by."""
    reader = reader_of(market)
    is_split = "submarket" in reader.tables["types"] and "submarket" not in reader.tables["zones"]
    groups = {name.replace("totals", "rent_changes", 1): by for name, by in reader.zone_groups().items()}
    return groups | {"rent_changes_by_zone": ["zone", "submarket"] if is_split else ["zone"]}


def standing(result: LandResult) -> dict[str, pd.DataFrame]:
    """What a comparison needs of a result. It is small enough to come back from a worker."""
    data = data_of(result)
    clusters = {"agent": data.agents, "count": data.counts, "surplus": surplus_of(result).to_numpy()}
    options = option_table(data, units=result.units.to_numpy(), rent=result.rents.to_numpy())
    tastes = preferences(result.market, result.relative_rents).rename("preferences").reset_index()
    tastes = tastes.assign(relative_rents=result.relative_rents, stable=result.stable)
    return {"clusters": pd.DataFrame(clusters), "options": options.reset_index(), "preferences": tastes}


def alike(baseline: Tables, scenario: Tables) -> bool:
    return comparable(*(one["preferences"].set_index("agent")["preferences"] for one in (baseline, scenario)))


def effects(market: LandMarket, baseline: Tables, scenario: Tables) -> dict[str, pd.DataFrame]:
    """The tables `benefits`, `rent_changes` and those of `groupings`."""
    clusters = scenario["clusters"]
    each = clusters["surplus"] - clusters["agent"].map(baseline["clusters"].set_index("agent")["surplus"])
    each *= 1.0 if alike(baseline, scenario) else np.nan
    total = (each * clusters["count"]).where(clusters["count"] > 0, 0.0)
    benefits = clusters[["agent", "count"]].assign(benefit=total, benefit_each=each)

    before = baseline["options"].rename(columns={"units": "baseline_units", "rent": "baseline_rent"})
    added = scenario["options"][["zone", "type"]]
    options = pd.concat([before[["zone", "type"]], added]).drop_duplicates()
    options = options.merge(before, how="left").merge(scenario["options"], how="left")
    options = options.fillna({"baseline_units": 0.0, "units": 0.0})
    options["rent_change"] = options["rent"] - options["baseline_rent"]
    if baseline["preferences"]["relative_rents"].all() != scenario["preferences"]["relative_rents"].all():
        options["rent_change"] = np.nan
    totals = {name: _by_group(market, options, by) for name, by in groupings(market).items()}
    return {"benefits": benefits, "rent_changes": options, **totals}


def _by_group(market: LandMarket, options: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Both rents are weighted by the baseline's units, so that a change in the mix is not one in rent."""
    reader, keys = reader_of(market), []
    for column in by:
        home = "zones" if column in reader.tables["zones"] else "types"
        group = reader.grouping(column, home)
        labels = pd.Series(group.cells, reader.inputs.labels(home))
        keys.append(
            options[group.key].map(labels).fillna(options[column] if column == "zone" else "").rename(column)
        )
    weights = options["baseline_units"].where(options["rent_change"].notna())
    rents = options[["baseline_rent", "rent", "rent_change"]].mul(weights, axis=0)
    sums = (
        rents.join(options[["baseline_units", "units"]])
        .assign(weight=weights)
        .groupby(keys, sort=False)
        .sum()
    )
    sums[rents.columns] = sums[rents.columns].div(sums["weight"], axis=0)
    return sums[list(options.columns[2:])].reset_index()


# A sweep's scenarios in one table.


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
