"""The commands, by subject. `arguments.py` says how one is declared.

A command imports the numerics when it runs, so that `--help` stays quick, and it fails by raising one of
`rbsm_opt.errors`. In an example, a name that starts with `my-` is the user's own file.
"""

import inspect
from argparse import ArgumentParser, Namespace
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import rbsm_opt as rb
from rbsm_opt.cli.arguments import (
    MAPPED,
    ONE_OF,
    RESULTS,
    SOLVER,
    START,
    WORKERS,
    command,
    flag,
    levels,
    listed,
    number,
    repeated,
    several,
    shared,
    split,
    whole,
)
from rbsm_opt.cli.output import deliver, model_shapes, note, say, warn
from rbsm_opt.core import Result
from rbsm_opt.errors import ConvergenceError, InputError, suggestion
from rbsm_opt.report.output import folder_shapes, given_shapes

MANY = partial(ArgumentParser.add_argument_group, title="many models")
IN_A_SUITE: dict[str, Any] = {"group": MANY, "needs": "--suite"}


# Getting a model, checking it, solving it, and taking it elsewhere


@command("docs/tutorial.md")
@flag("name NAME", "the example to copy (default: list them all)", nargs="?")
@flag("--out DIR", "the folder to copy it to")
def example(args: Namespace, name: str | None = None) -> None:
    """List the bundled models and census tables, or copy one to a folder.

    rbsm example
    rbsm example prototype --out town
    """
    from rbsm_opt.loading import bundled_model, bundled_models, description, model_files
    from rbsm_opt.tables import write_folder

    models = bundled_models()
    if name is None and args.out is None:
        return say("\n".join(f"{key:{max(map(len, models))}}  {description(models[key])}" for key in models))
    if name is None or args.out is None:
        raise InputError(f"Say what to copy and where, as in: rbsm example {name or 'prototype'} --out DIR")
    write_folder(args.out, model_files(folder := bundled_model(name)), inputs=[folder], by=f"example {name}")
    say(f"Copied '{name}' to {args.out}")


@command("docs/files.md", "model")
@flag("--answer PATH", "check this answer to a land model instead: a folder of tables, or an export's .sol")
@shared("--tol", needs="--answer", help="the largest residual that the answer may have (default: 1e-8)")
def check(args: Namespace, market: Any, **outside: Any) -> None:
    """Validate a model and see whether it is feasible, or check an answer that was found elsewhere.

    rbsm example prototype --out town
    rbsm check town
    rbsm check town --answer my-solver/model.sol
    """
    from rbsm_opt.tables.market import DeclaredMarket, inputs_of

    if outside:
        say(found := rb.check(market, **outside))
        if not found:
            raise ConvergenceError("The answer fails the check.")
        return
    try:
        say(verdict := market.check())
        for warning in (*getattr(verdict, "warnings", ()), *model_shapes(args).warnings):
            warn(warning)
    finally:  # a misread table is the first thing to look for in an infeasible model
        if isinstance(market, DeclaredMarket):
            say(f"\n{inputs_of(market)}")


@command("docs/land.md", "model", "--solver", "--prices", "--tol", *MAPPED, *START, *SOLVER)
@flag(
    "--formulation NAME",
    "how to solve. Land: clearing, reduced, entropy, dual, newton (usually the fastest) or fixed-point. "
    "Assignment: game or lp. Rental: lemma, flow or game (default: auto, which chooses one)",
)
@whole("--starts N", "look for several equilibria of a land model, from N starts (default: find one)")
@shared("--seed", needs="--starts")
@flag("--one-per-zone", "with fixed-point, let only one regulation bind in each zone, as in the original")
@flag("--strict-bounds", "with fixed-point, stop outside the original bounds for convergence (default: warn)")
@flag("--trace", "record each step of the search in an assignment model")
def solve(args: Namespace, market: Any, **options: Any) -> None:
    """Find a model's equilibrium: who lives where, and at what prices.

    rbsm example prototype --out town
    rbsm solve town --out results
    rbsm solve town --starts 20
    """
    search, subject = market.solve, f"{market.kind} models"
    if "starts" in options and hasattr(market, "equilibria"):
        search, subject = market.equilibria, "a search with --starts"
    for name in sorted(options.keys() - inspect.signature(search).parameters.keys()):
        word = "solver-option" if name == "solver_options" else name.replace("_", "-")
        raise InputError(f"--{word} does not apply to {subject}. Leave it out.")
    deliver(args, lambda: search(**options))


@command("docs/extending.md", "model", kind="land")
@shared("policy", nargs="?", help="export the search for this file's best policy (default: the market alone)")
@flag("--out DIR", "write the files to this folder", required=True)
@flag("--formulation NAME", "the equations: clearing (the default), or for the market alone entropy or dual")
@flag("--cold", "write a cold start as the initial values, and not the solution")
def export(args: Namespace, market: Any, policy: str = "", cold: bool = False, **options: Any) -> None:
    """Write a land model, or a policy problem, as files for other solvers.

    rbsm example prototype --out town
    rbsm export town --out market
    rbsm export town town/policies/mixing.toml --out planner
    """
    from rbsm_opt.policy import PolicyProblem
    from rbsm_opt.solvers.external import files_of
    from rbsm_opt.tables import check_out, write_folder

    check_out(args.out, [args.policy, *args.read])
    formulation = options.get("formulation", "clearing")
    problem = PolicyProblem(market, policy, formulation=formulation) if policy else market.build(formulation)
    write_folder(args.out, files := files_of(problem.export(cold=cold)), inputs=[args.policy, *args.read])
    say(files["README.txt"].decode().rstrip())
    note(f"The files are in {args.out}")


@command("docs/muland.md", "--out")
@flag("folder DIR", "a mu-Land folder, or its input folder")
@flag("--scale-stock", "scale each market's stock to its demand (default: build the gap, or leave it vacant)")
@flag("--decimal MARK", "the files' decimal mark, . or , (default: a point)")
@flag("--zones-by key|position", "for options not in equal runs by zone: their own zones, or mu-Land's")
def import_muland(args: Namespace, folder: str, **options: Any) -> None:
    """Convert a mu-Land folder to a land model.

    rbsm import-muland my-city --out model
    rbsm solve model
    """
    deliver(args, lambda: rb.import_muland(folder, **options), folder, Path(folder, "input"))


# Choosing a policy, testing it, and appraising a change


@command("docs/policy.md", "model", "policy", "--seed", "--solver", *MAPPED, *START, *SOLVER)
@flag("--trade-off", "trace the curve between the objective and the second one, in the policy's [trade_off]")
@flag("--formulation NAME", "clearing or reduced (default: auto, which takes reduced for a large market)")
@whole("--starts N", "search from N starting policies, and keep the best optimum (default: 3)")
def optimize(args: Namespace, market: Any, policy: str, trade_off: bool = False, **options: Any) -> None:
    """Find the best policy for a land model, or the best programme over a scenario's periods.

    rbsm example prototype --out town
    rbsm optimize town town/policies/mixing.toml --out vouchers
    """
    deliver(args, partial(_curve if trade_off else rb.optimize, market, policy, **options), policy)


def _curve(market: Any, policy: str, **options: Any) -> Result:
    """The trade-off, with its plot as a file of its own."""
    from rbsm_opt.policy import trade_off
    from rbsm_opt.report.charts import png
    from rbsm_opt.report.tradeoff import trade_off_figure

    curve = trade_off(market, policy, **options)
    return replace(curve, attachments={"trade_off.png": png(trade_off_figure(curve), dpi=150)})


@command("docs/policy.md", "model", "policy", *RESULTS, *WORKERS)
@flag("--scenarios SWEEP.toml", "try the policy in this file's scenarios, as in `rbsm sweep`", group=ONE_OF)
@flag("--calibration DIR", "or with estimates drawn around these results of `rbsm calibrate`", group=ONE_OF)
@whole("--draws N", "how many draws from the calibration (default: 100)", dest="count", needs="--calibration")
@shared("--seed", needs="--calibration")
def stress(args: Namespace, market: Any, policy: str, **options: Any) -> None:
    """Find the best policy, then try it in other scenarios or under a calibration's uncertainty.

    rbsm example prototype --out town
    rbsm stress town town/policies/mixing.toml --scenarios town/scenarios/zoning.toml
    """
    from rbsm_opt.policy import draws, stress
    from rbsm_opt.scenarios.plan import variants_of
    from rbsm_opt.scenarios.runner import check_choice

    # The executor and the cases are checked before the search for the policy, which may be long.
    running = {"executor": args.executor or "processes", "workers": args.workers}
    check_choice(*running.values())
    drawing = {key: options[key] for key in options.keys() & {"count", "seed"}}
    cases = variants_of(args.scenarios, market) if args.scenarios else draws(args.calibration, **drawing)
    inputs = policy, args.scenarios, args.calibration
    deliver(args, lambda: stress(rb.optimize(market, policy), cases, **running), *inputs)


@command("docs/policy.md", *MAPPED)
@flag("base BASE", "the city before the change: a land model's folder, or a folder of results")
@flag("changed CHANGED", "the same, after the change")
@number("--cost X", "its public cost besides subsidies, in the money and period of rents (default: 0)")
@flag("--scenario SCENARIO.toml", "forecast both models through this file (default: solve each once)")
@number("--discount RATE", "the yearly rate at which the gains of forecasts are discounted (default: 0.03)")
@flag("--model MODEL", "a model that lends its maps, and its groups and incomes to results that lack them")
def appraise(args: Namespace, base: str, changed: str, **options: Any) -> None:
    """Set two land models, results or forecasts side by side: who gains, and where.

    rbsm example prototype --out town
    rbsm optimize town town/policies/mixing.toml --out vouchers
    rbsm appraise town vouchers --out appraisal
    """
    sides = [Path(base), Path(changed)]
    places = [args.model, *sides, *(side / inner for side in sides for inner in ("model", "solved"))]
    models = [one for one in places if one and (Path(one).is_file() or Path(one, "model.toml").is_file())]
    args.model = next(iter(models), None)  # whose shapes make the maps
    deliver(args, lambda: rb.appraise(*sides, **options), *sides, *models, args.scenario)


# Calibration and forecasts


@command("docs/calibration.md", "model", *MAPPED)
@flag("--observed DIR", "location.csv and other observed tables, or a subfolder for each year", required=True)
@several("--estimate SCALE", "also estimate mu, lambda or both (default: keep the model's)")
@several("--costs TERM", "also estimate costs: a slope for a column of numbers, or a constant for each label")
@several("--reference AGENT", "each submarket's cluster of reference (default: the most widespread)")
@several("--instruments COLUMN", "for tastes for neighbours: what moves a zone's mix, but draws no bids")
@several("--ignore TABLE", "leave out these observations: rents, supply or attributes")
@flag("--constants", "add constants to bids and costs, so that the model reproduces the observed city")
@flag("--keep-common", "without rents, keep the reference cluster's tastes (default: infer them from supply)")
@whole("--sample-size N", "how many households were surveyed, if the counts were scaled up from a survey")
@number("--vacancy RATE", "the share of units to assume vacant, such as 0.05, where none were counted")
@several(
    "--responses NAME=VALUE",
    "the elasticities to give a free-entry model with constants, or none "
    "(default: local_rent=-0.15 regional_rent=-0.5 supply=2)",
)
@shared("--max-iterations", help="give up a stage of the estimation after N iterations (default: 200)")
def calibrate(args: Namespace, market: Any, observed: str, **options: Any) -> None:
    """Estimate a land model's tastes from where people live and what they pay.

    rbsm calibrate my-model --observed my-survey --constants --out calibrated
    rbsm solve calibrated/model
    """
    for option in options.keys() & {"estimate", "ignore"}:  # the others take labels, which may hold commas
        options[option] = split(",".join(options[option]))
    if asked := options.get("responses"):
        try:
            pairs = (pair.split("=") for pair in split(",".join(asked)))
            options["responses"] = asked != ["none"] and {name: float(value) for name, value in pairs}
        except ValueError:
            raise InputError("--responses takes none, or pairs such as local_rent=-0.15 supply=2.") from None
    deliver(args, lambda: rb.calibrate(market, observed, **options), observed)


@command("docs/forecasts.md", "model", "--formulation", *MAPPED, *START, *SOLVER)
@flag("scenario SCENARIO.toml", "a file of the periods, and of what changes in them")
@flag("--baseline DIR", "the unchanged model's forecast, against which people move (default: meet counts)")
def forecast(args: Namespace, market: Any, scenario: str, **options: Any) -> None:
    """Follow a land model through the periods of a scenario.

    rbsm example prototype --out town
    rbsm forecast town town/scenarios/growth.toml --out path
    """
    from rbsm_opt.forecasting.scenario import Scenario

    plan = Scenario(scenario, market)
    inputs = scenario, options.get("baseline"), *plan.files
    try:
        deliver(args, lambda: rb.forecast(market, plan, **options), *inputs)
    except BaseException as error:  # after a failure or a Ctrl-C, the periods before it are still delivered
        if (earlier := getattr(error, "forecast", None)) is not None:
            deliver(args, lambda: earlier, *inputs)
        raise


@command("docs/forecasts.md", *MAPPED)
@flag("forecast FORECAST", "the folder of results of `rbsm forecast`")
@flag("--observed DIR", "a folder of tables such as 2020/location.csv (agent, zone, count)", required=True)
@flag("--shapes PATH", "a file of the zones' shapes, or a model folder with one (default: any in --observed)")
def backcast(args: Namespace, forecast: str, observed: str, shapes: str | None = None) -> None:
    """Score a forecast against a later observed year, beside two rules of thumb.

    rbsm forecast my-model my-scenario.toml --out path
    rbsm backcast path --observed my-censuses --out scores
    """
    result = rb.backcast(forecast, observed)
    read = given_shapes if shapes and not Path(shapes).is_dir() else folder_shapes
    found = read(shapes or observed, result.zone_labels)
    deliver(args, lambda: result, forecast, observed, shapes, shapes=found)


# Many solves: sweeps, comparisons and replication


def _resumably(args: Namespace, work: Callable[..., Result], kind: str, *inputs: Any) -> None:
    """Deliver a sweep or a suite. Until it is whole, --out holds a checkpoint."""
    from rbsm_opt.scenarios.runner import FAILURES, RETRIED, discard

    if args.log:
        raise InputError(f"--log does not apply to a {kind}, whose solvers run side by side. Leave it out.")
    checkpoint = args.out and Path(args.out, f".rbsm-{kind}")
    parts, table = ("runs", "runs") if kind == "suite" else ("scenarios", "table")
    try:
        statuses = list(getattr(deliver(args, lambda: work(checkpoint=checkpoint), *inputs), table)["status"])
    except KeyboardInterrupt:
        if checkpoint and checkpoint.exists():
            note(f"The finished {parts} are kept. Run the same command again to resume.")
        raise
    if checkpoint and set(RETRIED) & set(statuses):
        note(f"Run the same command again to retry the {parts} that crashed or ran out of memory.")
    elif checkpoint:
        discard(checkpoint)
    if "solved" not in statuses:
        raise FAILURES.get(statuses[0], ConvergenceError)(f"None of the {parts} was solved.")


@command("docs/sweeps.md", "model", "--formulation", "--prices", "--tol", *MAPPED, *WORKERS, *START, *SOLVER)
@flag("plan SWEEP.toml", "a file of the scenarios, as a list or a grid of changes")
def sweep(args: Namespace, market: Any, plan: str, **options: Any) -> None:
    """Solve a grid or a list of changes to a model, in parallel.

    rbsm example prototype --out town
    rbsm sweep town town/scenarios/zoning.toml --out results
    """
    from rbsm_opt.scenarios.plan import read_plan

    cases = read_plan(plan, market)
    _resumably(args, partial(rb.sweep, market, cases, **options), "sweep", plan, *cases.files)


@command("docs/formulations.md", "--tol", *RESULTS, *SOLVER)
@shared("model", nargs="?")
@listed("--formulation NAME", "compare only these (default: all)", dest="formulations")
@listed("--solver NAME", "a Pyomo solver, or for a suite several (default: rbsm.ipopt)", dest="solvers")
@flag("--latex", "also write the tables as LaTeX", needs="--out")
@flag("--suite NAME", "synthetic cities (tiny, small or large), or a folder of model folders", group=MANY)
@repeated("--vary FACTOR=LEVELS", "such as mu=1,4 or size=6x3x12", dest="factors", type=levels, **IN_A_SUITE)
@whole("--repeats N", "time each run N times, up to 100 (default: 1)", **IN_A_SUITE)
@number("--time-limit SECONDS", "the most processor time for each run (default: 60)", **IN_A_SUITE)
@number("--memory-limit GB", "the most memory for each run (default: 4)", **IN_A_SUITE)
@shared("--seed", *WORKERS, **IN_A_SUITE)
def compare(args: Namespace, market: Any = None, suite: str = "", **options: Any) -> None:
    """Solve a model, or a suite of models, with every formulation, side by side.

    rbsm example prototype --out town
    rbsm compare town --tol 1e-8
    rbsm compare --suite tiny --formulation newton,reduced --vary mu=1,8 --repeats 3 --out comparison
    """
    from rbsm_opt.studies.compare import comparison
    from rbsm_opt.studies.suite import compare_suite

    if bool(args.model) == bool(suite):
        raise InputError("Give either a MODEL or --suite NAME. See `rbsm compare --help`.")
    if suite:
        models = [path.parent for path in Path(suite).glob("*/model.toml")]
        return _resumably(args, partial(compare_suite, suite, **options), "suite", *models)
    options["solver"], *others = options.pop("solvers", [None])
    if others:
        raise InputError("One model takes one --solver. For several, give its parent folder as --suite.")
    deliver(args, partial(comparison, market, **options))


@command("docs/replication.md", *RESULTS)
@listed("--paper NAME", "martinez-henriquez, kaneko-ito or caplin-leahy (default: all three)", dest="papers")
@flag("--quick", "leave out the slowest claim, which solves all of Tokyo by Caplin and Leahy's algorithm")
def replicate(args: Namespace, **options: Any) -> None:
    """Recompute the figures and claims of the three papers.

    rbsm replicate --paper caplin-leahy --out verdicts
    """
    deliver(args, lambda: rb.replicate(**options))


# Rental markets


@command("docs/rental.md", "model", "--starts", "--seed", *RESULTS, *SOLVER, kind="rental")
@flag(
    "--method auto|ipopt|gauss-newton|grid|ex-post",
    "how to search. auto is ipopt, or gauss-newton where an attribute has split = false; grid is "
    "Kaneko and Ito's search; ex-post gives each category a quality of its own (default: auto)",
)
@whole("--bootstrap N", "fit again to N draws, 20 to 10,000, which gives what-ifs their intervals", least=20)
def fit(args: Namespace, market: Any, **options: Any) -> None:
    """Estimate a rental market's preferences from its listings.

    rbsm example tokyo --out tokyo
    rbsm fit tokyo --out fitted
    rbsm solve fitted/model
    """
    deliver(args, lambda: market.fit(**options))


@command("docs/rental.md", "model", "--starts", "--seed", "--max-iterations", *RESULTS, kind="rental")
@whole("--folds N", "split the listings into N parts, and predict each from the others (default: 5)", least=2)
@flag("--method auto|ipopt|gauss-newton|grid", "how to fit, as in `rbsm fit` (default: auto)")
def cross_validate(args: Namespace, market: Any, **options: Any) -> None:
    """Score a rental model on listings that it has not seen, beside log-linear regression.

    rbsm cross-validate my-model --folds 10 --out scores
    """
    deliver(args, lambda: market.cross_validate(**options))


@command("docs/rental.md", *RESULTS, kind="rental")
@flag("model FITTED_MODEL", "a rental model, such as the folder model/ that `rbsm fit` writes")
@flag("listings LISTINGS", "a table with a row for each dwelling and a column for each attribute")
@flag("--encoding NAME", "the table's text encoding, such as cp1250 (default: detected)")
@flag("--decimal MARK", "its decimal mark, . or , (default: detected)")
@flag("--delimiter MARK", "the character between its cells (default: detected)")
@flag("--sheet NAME", "its sheet, in a workbook with several")
def predict(args: Namespace, market: Any, listings: str, **options: Any) -> None:
    """Predict the rents of listings from a fitted rental model.

    rbsm fit my-model --out fitted
    rbsm predict fitted/model my-flats.csv --out predicted
    """
    from rbsm_opt.rental.prediction import read_file

    table = read_file(listings, "as an option of the command, as in --decimal ,", **options)
    deliver(args, lambda: market.predict(table), listings)


@command("docs/rental.md", "model", *RESULTS, kind="rental")
@repeated("--extra-units CATEGORY N", "add N units to a category, or with a negative N take some away")
@repeated("--set ATTRIBUTE CATEGORY VALUE", "give a category's attribute a new value")
@repeated("--times ATTRIBUTE FACTOR", "multiply an attribute in every category, before any --set")
@flag("--new-categories FILE", "add the categories of a table: category, count and attributes")
@number("--income-factor X", "multiply every income by X (default: 1)")
@flag("--anchor utility|lowest-rent", "keep the poorest tenant's utility (the default), or the lowest rent")
def what_if(args: Namespace, market: Any, **changes: Any) -> None:
    """Change a rental market's dwellings or incomes, and compare its rents.

    rbsm example tokyo --out tokyo
    rbsm what-if tokyo --extra-units "Mitaka 25-45" 500 --out more
    rbsm what-if tokyo --times time 0.8
    """
    from rbsm_opt.rental.prediction import read_file

    if changes.keys() <= {"anchor"}:
        raise InputError("Nothing is changed. Add a change, such as --extra-units, --set or --times.")
    if args.new_categories is not None:
        changes["new_categories"] = read_file(args.new_categories)
    for category, units in changes.pop("extra_units", ()):
        extra = changes.setdefault("extra_units", {})
        extra[category] = extra.get(category, 0) + _number("--extra-units", units)
    if args.times or args.set:
        changes["attributes"] = _attributes(market, changes.pop("times", ()), changes.pop("set", ()))
    deliver(args, lambda: market.what_if(**changes).solve(), args.new_categories)


def _attributes(market: Any, factors: Any, values: Any) -> dict[str, dict[Any, Any]]:
    """The new values of each attribute, by category. `what_if` judges the names."""
    others = ["count", "mean", "sd", "markup"]
    numbers = market.categories.select_dtypes("number").drop(columns=others, errors="ignore")
    for name, factor in factors:
        if name not in numbers:
            raise InputError(f"--times: no attribute '{name}' holds numbers. {suggestion(name, numbers)}")
        numbers[name] *= _number("--times", factor)
    new = {name: numbers[name].to_dict() for name, _ in factors}
    for name, category, value in values:
        new.setdefault(name, {})[category] = _number("--set", value) if name in numbers else value
    return new


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag}: '{text}' is not a number. Write one such as 500 or 0.8, last.") from None
