"""Solving every scenario of a plan, and keeping what comes back."""

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from inspect import signature
from os import PathLike
from time import perf_counter
from typing import Any

import pandas as pd

from rbsm_opt.core import Market, Result
from rbsm_opt.core.sources import sparing_inputs
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land import LandResult
from rbsm_opt.scenarios.changes.change import Change
from rbsm_opt.scenarios.changes.editing import changed
from rbsm_opt.scenarios.city import rent_basis
from rbsm_opt.scenarios.common import Start, arguments, starting_from
from rbsm_opt.scenarios.runner.attempts import CaseResult, attempt
from rbsm_opt.scenarios.runner.executors import check_choice, run_all
from rbsm_opt.scenarios.sweep.checkpoint import records_in
from rbsm_opt.scenarios.sweep.effects import standing
from rbsm_opt.scenarios.sweep.plan import EFFECTS, MEASURES, RUN, SweepPlan, read_plan
from rbsm_opt.scenarios.sweep.result import Sweep
from rbsm_opt.tables import InputWarning
from rbsm_opt.tables.documents import Document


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
