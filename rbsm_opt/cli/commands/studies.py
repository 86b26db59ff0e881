"""Work that takes many solves: calibration, forecasts, sweeps, comparisons and replication."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import rbsm_opt as rb
from rbsm_opt.cli.arguments import (
    RESULTS,
    SOLVER,
    START,
    WORKERS,
    command,
    count,
    flag,
    names,
    number,
    shared,
)
from rbsm_opt.cli.output import deliver, note
from rbsm_opt.core import Result
from rbsm_opt.errors import ConvergenceError, InputError

several = partial(flag, nargs="+", action="extend")  # as words
listed = partial(flag, type=names, action="extend")  # with commas
MANY = partial(ArgumentParser.add_argument_group, title="many models")
FORMULATION = "how to solve each {}; `rbsm solve --help` has the names (default: auto)"


@command("docs/calibration.md")
@shared("model")
@flag(
    "--observed DIR",
    "a folder with location.csv (agent, zone, type, count), and optionally units.csv, rents.csv, "
    "supply.csv and attributes.csv; or with a subfolder of those for each year",
    required=True,
)
@shared(*RESULTS, "--geojson")
@several("--estimate SCALE", "also estimate mu, lambda or both (default: keep the model's)")
@several(
    "--costs TERM",
    "also estimate how the cost of a unit depends on these: a column of numbers gets a slope, and "
    "one of labels, such as type or county, a constant for each",
)
@several(
    "--reference AGENT",
    "the cluster that differences in tastes are reported from, one for each submarket "
    "(default: the most widespread)",
)
@several(
    "--instruments COLUMN",
    "estimate tastes for neighbours by way of these columns, which must move a zone's mix of agents "
    "though nobody bids for them",
)
@several("--ignore TABLE", "leave out these observations: rents, supply or attributes")
@flag("--constants", "add constants to bids and costs, so that the model reproduces the observed city")
@flag(
    "--keep-common",
    "without observed rents, keep the reference cluster's tastes, and do not infer them from what was built",
)
@count(
    "--sample-size N",
    "how many households were surveyed, if the counts were scaled up from a survey "
    "(default: each one counted is an observation)",
)
@number(
    "--vacancy RATE",
    "the share of units to assume vacant, such as 0.05, where only occupied ones were counted "
    "(default: none)",
)
@shared("--max-iterations", help="give up a stage of the estimation after N iterations (default: 200)")
def calibrate(args: Namespace, model: str, observed: str, **options: Any) -> None:
    """Estimate a land model's tastes from where people live and what they pay.

    rbsm calibrate my-model --observed my-survey --constants --out calibrated
    rbsm solve calibrated/model
    """
    market = rb.load(model)
    for option in options.keys() & {"estimate", "ignore"}:  # the others take labels, which may hold commas
        options[option] = names(",".join(options[option]))
    deliver(args, lambda: rb.calibrate(market, observed, **options), [market.folder, observed])


@command("docs/forecasts.md")
@shared("model", *RESULTS, "--geojson")
@flag("scenario SCENARIO.toml", "a file of the periods, and of what changes in them")
@flag("--formulation NAME", FORMULATION.format("period"))
@shared(*START, *SOLVER)
def forecast(args: Namespace, model: str, scenario: str, **options: Any) -> None:
    """Follow a land model through the periods of a scenario.

    rbsm example prototype --out town
    rbsm forecast town town/scenarios/growth.toml --out path
    """
    from rbsm_opt.forecasting.scenario import Scenario

    plan, failures = Scenario(scenario, market := rb.load(model)), []

    def work() -> Result:
        """The periods before a failure are delivered like a whole forecast, and the failure comes after."""
        try:
            return rb.forecast(market, plan, **options)
        except BaseException as error:
            if (earlier := getattr(error, "forecast", None)) is None:
                raise
            failures.append(error)
            return earlier

    deliver(args, work, [market.folder, scenario, args.start or None, *plan.files])
    if failures:
        raise failures[0]


@command("docs/backcasts.md")
@flag("forecast FORECAST", "the folder of results of `rbsm forecast`")
@flag(
    "--observed DIR",
    "a folder with a table for each observed year, such as 2020/location.csv with the "
    "columns agent, zone and count",
    required=True,
)
@flag(
    "--shapes PATH",
    "a file of the zones' shapes, or a model folder with one, for maps (default: any in --observed)",
)
@shared(*RESULTS, "--geojson")
def backcast(args: Namespace, forecast: str, observed: str, shapes: str | None = None) -> None:
    """Score a forecast against a later observed year, beside two rules of thumb.

    rbsm forecast my-model my-scenario.toml --out path
    rbsm backcast path --observed my-censuses --out scores
    """
    from rbsm_opt.report.output import folder_shapes, given_shapes

    result = rb.backcast(forecast, observed)
    read = given_shapes if shapes and not Path(shapes).is_dir() else folder_shapes
    deliver(args, lambda: result, [forecast, observed, shapes], read(shapes or observed, result.zone_labels))


def _resumably(args: Namespace, work: Callable[..., Result], inputs: list[Any], kind: str) -> list[str]:
    """Deliver a sweep or a suite, and return its statuses. Until it is whole, --out holds a checkpoint."""
    from rbsm_opt.scenarios.runner import discard

    if args.log:
        raise InputError(f"--log does not apply to a {kind}, whose solvers run side by side. Leave it out.")
    checkpoint = args.out and Path(args.out, f".rbsm-{kind}")
    parts, table = ("runs", "runs") if kind == "suite" else ("scenarios", "table")
    try:
        statuses = list(getattr(deliver(args, lambda: work(checkpoint=checkpoint), inputs), table)["status"])
    except KeyboardInterrupt:
        if checkpoint and checkpoint.exists():
            note(f"The finished {parts} are kept. Run the same command again to resume.")
        raise
    if checkpoint and "crashed" in statuses:
        note(f"Run the same command again to retry the {parts} that crashed.")
    elif checkpoint:
        discard(checkpoint)
    return statuses


@command("docs/sweeps.md")
@shared("model", *RESULTS, "--geojson", *WORKERS)
@flag("plan SWEEP.toml", "a file of the scenarios, as a list or a grid of changes")
@flag("--formulation NAME", FORMULATION.format("scenario"))
@shared("--prices", *START, *SOLVER)
def sweep(args: Namespace, model: str, plan: str, **options: Any) -> None:
    """Solve a grid or a list of changes to a model, in parallel.

    rbsm example prototype --out town
    rbsm sweep town town/scenarios/zoning.toml --out results
    """
    from rbsm_opt.scenarios.plan import read_plan
    from rbsm_opt.scenarios.runner import FAILURES

    scenarios = read_plan(plan, market := rb.load(model))
    inputs = [market.folder, plan, args.start or None, *scenarios.files]
    statuses = _resumably(args, partial(rb.sweep, market, scenarios, **options), inputs, "sweep")
    if "solved" not in statuses:
        raise FAILURES[statuses[0]]("No scenario was solved.")


@command("docs/formulations.md")
@shared("model", nargs="?")
@shared(*RESULTS)
@flag("--latex", "also write the tables as LaTeX")
@listed(
    "--formulation NAME",
    "compare only these; repeat the flag or separate the names with commas (default: all)",
    dest="formulations",
)
@listed(
    "--solver NAME",
    "any Pyomo solver, or for a suite several (default: rbsm.ipopt, the built-in IPOPT)",
    dest="solvers",
)
@shared(*SOLVER)
@flag(
    "--suite NAME",
    "in place of MODEL: a set of synthetic cities (tiny, small or large), or a folder of model folders",
    group=MANY,
)
@shared("--seed", help="the first random seed of the synthetic cities (default: 0)", group=MANY)
@number("--time-limit SECONDS", "the most processor time for each run (default: 60)", group=MANY)
@number("--memory-limit GB", "the most memory for each run (default: 4)", group=MANY)
@shared(*WORKERS, group=MANY)
def compare(args: Namespace, model: str = "", suite: str = "", latex: bool = False, **options: Any) -> None:
    """Solve a model, or a suite of models, with every formulation, side by side.

    rbsm example prototype --out town
    rbsm compare town
    rbsm compare --suite tiny --formulation newton,reduced --out comparison
    """
    if bool(model) == bool(suite):
        raise InputError("Give either a MODEL or --suite NAME. See `rbsm compare --help`.")
    if latex and args.out is None:
        raise InputError("--latex writes files. Add --out DIR.")

    def work(study: Callable[..., Any], subject: Any, **more: Any) -> Result:
        result = study(subject, **options, **more)
        return result.with_latex() if latex else result

    if suite:
        from rbsm_opt.studies.suite import compare_suite

        inputs = [path.parent for path in Path(suite).glob("*/model.toml")]
        if "solved" not in _resumably(args, partial(work, compare_suite, suite), inputs, "suite"):
            raise ConvergenceError("No run solved its model.")
        return
    from rbsm_opt.studies.compare import comparison

    for name in sorted(options.keys() & {"seed", "time_limit", "memory_limit", "executor", "workers"}):
        raise InputError(f"--{name.replace('_', '-')} applies only to a --suite. Leave it out.")
    if "solvers" in options:
        options["solver"], *others = options.pop("solvers")
        if others:
            remedy = "For several, give its parent folder as --suite."
            raise InputError(f"One model is compared with one --solver. {remedy}")
    market = rb.load(model)
    deliver(args, partial(work, comparison, market), [market.folder])


@command("docs/replication.md")
@listed(
    "--paper NAME",
    "martinez-henriquez, kaneko-ito or caplin-leahy; repeat the flag or separate the names with commas "
    "(default: all three)",
    dest="papers",
)
@flag("--quick", "leave out the slowest claim, which solves all of Tokyo by Caplin and Leahy's algorithm")
@shared(*RESULTS)
def replicate(args: Namespace, **options: Any) -> None:
    """Recompute the figures and claims of the three papers.

    rbsm replicate --paper caplin-leahy --out verdicts
    """
    deliver(args, lambda: rb.replicate(**options))
