"""Choosing a policy, testing it, and appraising a change."""

from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import rbsm_opt as rb
from rbsm_opt.cli.arguments import (
    ONE_OF,
    RESULTS,
    SOLVER,
    START,
    WORKERS,
    at_least,
    command,
    flag,
    number,
    shared,
)
from rbsm_opt.cli.output import deliver
from rbsm_opt.core import Result
from rbsm_opt.errors import InputError


@command("docs/policy.md")
@shared("model", "policy", *RESULTS, "--geojson")
@flag(
    "--trade-off",
    "trace the curve between the objective and a second one, from the policy's [trade_off] section",
)
@flag(
    "--formulation NAME",
    "how to state the market: clearing or reduced (default: auto, which takes reduced for a large market)",
)
@shared("--starts", help="search from N starting policies, and keep the best optimum (default: 3)")
@flag("--solver NAME", "any Pyomo solver (default: the built-in IPOPT)")
@shared("--seed", *START, *SOLVER)
def optimize(args: Namespace, model: str, policy: str, trade_off: bool = False, **options: Any) -> None:
    """Find the best subsidies and limits for a land model.

    rbsm example prototype --out town
    rbsm optimize town town/policies/mixing.toml --out vouchers
    """
    market = rb.load(model)

    def work() -> Result:
        if not trade_off:
            return rb.optimize(market, policy, **options)
        from rbsm_opt.policy import trade_off as trace
        from rbsm_opt.report.style import png
        from rbsm_opt.report.tradeoff import trade_off_figure

        curve = trace(market, policy, **options)
        return replace(curve, attachments={"trade_off.png": png(trade_off_figure(curve), dpi=150)})

    deliver(args, work, [market.folder, policy, args.start or None])


@command("docs/decisions.md")
@shared("model", "policy", *RESULTS)
@flag(
    "--scenarios SWEEP.toml", "try the policy in the scenarios of this file, as in `rbsm sweep`", group=ONE_OF
)
@flag(
    "--calibration DIR",
    "or try it with estimates drawn at random around these results of `rbsm calibrate`",
    group=ONE_OF,
)
@flag("--draws N", "how many draws from the calibration (default: 100)", dest="count", type=at_least(1))
@shared("--seed", help="the random seed of the draws (default: 0)")
@shared(*WORKERS)
def stress(args: Namespace, model: str, policy: str, **options: Any) -> None:
    """Find the best policy, then try it in other scenarios or under a calibration's uncertainty.

    rbsm example prototype --out town
    rbsm stress town town/policies/mixing.toml --scenarios town/scenarios/zoning.toml
    """
    from rbsm_opt.policy import draws, stress
    from rbsm_opt.scenarios.plan import variants_of
    from rbsm_opt.scenarios.runner import check_choice

    market, drawing = rb.load(model), {key: options[key] for key in options.keys() & {"count", "seed"}}
    running = {"executor": args.executor or "processes", "workers": args.workers}
    if args.scenarios and drawing:
        raise InputError("--draws and --seed apply only with --calibration. Leave them out.")
    check_choice(*running.values())
    cases = variants_of(args.scenarios, market) if args.scenarios else draws(args.calibration, **drawing)
    inputs = [market.folder, policy, args.scenarios, args.calibration]
    deliver(args, lambda: stress(rb.optimize(market, policy), cases, **running), inputs)


@command("docs/decisions.md")
@flag("base BASE", "the city before the change: a land model's folder, or a folder of results")
@flag("changed CHANGED", "the same, after the change")
@shared(*RESULTS, "--geojson")
@number(
    "--cost X",
    "what the change costs the public purse besides subsidies, in the money and period of rents (default: 0)",
)
@flag(
    "--scenario SCENARIO.toml",
    "forecast both models through the periods of this file (default: solve each once)",
)
@number("--discount RATE", "the yearly rate at which the gains of forecasts are discounted (default: 0.03)")
@flag(
    "--model MODEL",
    "a model that lends its maps, and its groups and incomes to results that do not hold their own",
)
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
    deliver(args, lambda: rb.appraise(*sides, **options), [*sides, *models, args.scenario])
