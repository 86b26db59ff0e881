"""Handing scenarios to an executor, and keeping what comes back."""

import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future
from functools import partial
from inspect import signature
from os import PathLike
from queue import Empty, SimpleQueue
from time import perf_counter
from typing import Any, TypeVar

import pandas as pd

from rbsm_opt.core import Market, Result
from rbsm_opt.errors import InputError, RbsmError
from rbsm_opt.land import LandResult
from rbsm_opt.progress import progress_bar
from rbsm_opt.solvers.interrupts import Interrupts
from rbsm_opt.studies.changes.change import Change
from rbsm_opt.studies.changes.editing import changed
from rbsm_opt.studies.city import rent_basis
from rbsm_opt.studies.common import Start, starting_from
from rbsm_opt.studies.sweep.checkpoint import Checkpoint
from rbsm_opt.studies.sweep.effects import standing
from rbsm_opt.studies.sweep.executors import check_choice, open_executor
from rbsm_opt.studies.sweep.plan import EFFECTS, MEASURES, RUN, Case, SweepPlan, read_plan
from rbsm_opt.studies.sweep.result import CaseResult, Sweep
from rbsm_opt.tables import InputWarning, Settings
from rbsm_opt.tables.documents import Document

Key = TypeVar("Key")

DIED = "The worker process died, perhaps for lack of memory. Try fewer workers, or another formulation."
ONE_AT_A_TIME = threading.Lock()  # neither Pyomo nor IPOPT's linear solver is safe between threads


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
    given = {"prices": prices, "max_iterations": max_iterations, "solver_options": solver_options}
    options = _solve_options(market, {"formulation": formulation, **given})
    workers = Settings.of({"workers": workers}, "sweep").integer("workers", None, minimum=1)
    check_choice(executor, workers)
    if not isinstance(plan, SweepPlan):
        plan = read_plan(plan, market)

    store = None if checkpoint is None else Checkpoint(checkpoint, market, plan, options)
    cases = list(filter(None, [plan.baseline, *plan.cases]))
    outcomes = {case: found for case in cases if store and (found := store.read(case))}
    resumed = len(outcomes.keys() - {plan.baseline})

    def keep(case: Case, outcome: CaseResult) -> None:
        outcomes[case] = outcome
        if store:
            store.write(case, outcome)

    if todo := {case: case.changes for case in cases if case not in outcomes}:
        run_all(partial(attempt, market, options, plan.tables), todo, executor, workers, keep)
    baseline = outcomes[plan.baseline] if plan.baseline else None
    return Sweep(
        plan, [outcomes[case] for case in plan.cases], resumed, perf_counter() - started, market, baseline
    )


def run_all(
    work: Callable[[Any], CaseResult],
    cases: Mapping[Key, Any],
    executor: Executor | str,
    workers: int | None,
    keep: Callable[[Key, CaseResult], None],
    labels: tuple[str, str] = ("Sweep", "scenarios"),
) -> None:
    """Call `work` with each value on the executor, and `keep` with its key and outcome as that arrives."""
    with (
        open_executor(executor, workers, len(cases)) as (pool, at_a_time),
        progress_bar(labels[0], len(cases), labels[1]) as bar,
        Interrupts(deferred=True) as ctrl_c,  # raised at once, it could be lost in a library's finaliser
    ):
        for key, outcome in _as_finished(lambda k: pool.submit(work, cases[k]), [*cases], at_a_time, ctrl_c):
            keep(key, outcome)
            bar.update()


def _solve_options(market: Market, given: Mapping[str, Any]) -> dict[str, Any]:
    """A wrong option is refused here, or it would fail every scenario in turn."""
    options = Settings.of(given, "sweep")
    for name in options.without(*signature(market.solve).parameters):
        raise InputError(f"The option {name} does not apply to {market.kind} models. Leave it out.")
    options.text("formulation", choices=("auto", *market.formulations))
    options.text("prices", None, choices=("min", "max", "both"))
    options.integer("max_iterations", None, minimum=0)
    return options.to_dict()


def _as_finished(
    submit: Callable[[Key], Future], cases: list[Key], at_a_time: int, ctrl_c: Interrupts
) -> Iterator[tuple[Key, CaseResult]]:
    """Each case's outcome as it arrives. A case whose worker dies gets one more try."""
    waiting, retried = deque(cases), set()
    running: dict[Future, Key] = {}
    finished: SimpleQueue[Future] = SimpleQueue()
    try:
        while (waiting or running) and not ctrl_c.pressed:
            if waiting and len(running) < at_a_time and finished.empty():
                task = _submitted(submit, waiting[0])
                running[task] = waiting.popleft()
                task.add_done_callback(finished.put)
                continue
            try:
                task = finished.get(timeout=0.2)
            except Empty:
                continue
            case = running.pop(task)
            if not task.cancelled() and isinstance(task.exception(), BrokenExecutor) and case not in retried:
                retried.add(case)
                waiting.appendleft(case)
            else:
                yield case, _collected(task)
    finally:
        for task in running:
            task.cancel()


def _submitted(submit: Callable[[Key], Future], case: Key) -> Future:
    """An executor that refuses a scenario fails it like any other, so that the finished ones are kept."""
    try:
        return submit(case)
    except Exception as error:
        refused: Future = Future()
        refused.set_exception(error)
        return refused


def _collected(task: Future) -> CaseResult:
    error = RbsmError("The executor cancelled it.") if task.cancelled() else task.exception()
    if error is None:
        return task.result()
    return CaseResult.of_failure(RbsmError(DIED) if isinstance(error, BrokenExecutor) else error)


def attempt(
    market: Market, options: Mapping[str, Any], kept: Sequence[str], changes: Sequence[Change]
) -> CaseResult:
    """No scenario starts from another, so that no answer depends on their order."""
    with ONE_AT_A_TIME, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        try:
            result = changed(market, changes).solve(**options)
            tables = result.tables()
            cells = {"status": "solved", **_measures(result, tables)}
        except Exception as error:
            return CaseResult.of_failure(error)
    doubts = [str(warning.message) for warning in caught if warning.category is InputWarning]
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
