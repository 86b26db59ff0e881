from argparse import ArgumentParser, Namespace
from pathlib import Path

from rbsm_opt.cli.arguments import (
    add_formulation,
    add_model,
    add_out,
    add_prices,
    add_solver,
    add_start,
    add_workers,
    given,
)
from rbsm_opt.cli.output import deliver, note
from rbsm_opt.errors import InputError

HELP = "Solve a grid or a list of changes to a model, in parallel."
EXAMPLE = """
rbsm example prototype --out town
rbsm sweep town town/scenarios/zoning.toml --out results
"""
MANUAL = "docs/sweeps.md"
CHECKPOINT = ".rbsm-sweep"  # inside --out, until the sweep is whole


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "plan", metavar="SWEEP.toml", help="a file of the scenarios, as a list or a grid of changes"
    )
    add_out(parser, zones=True)
    add_workers(parser)
    add_formulation(parser, of="each scenario")
    add_prices(parser)
    add_start(parser)
    add_solver(parser)


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load
    from rbsm_opt.studies.sweep import Sweep, sweep
    from rbsm_opt.studies.sweep.checkpoint import discard
    from rbsm_opt.studies.sweep.plan import read_plan
    from rbsm_opt.studies.sweep.result import FAILURES

    if args.log:
        raise InputError("--log does not apply to a sweep, whose solvers run side by side. Leave it out.")
    market = load(args.model)
    plan = read_plan(args.plan, market)
    options = given(args, "executor", "workers", "formulation", "prices", "max_iterations", "solver_options")
    checkpoint = None if args.out is None else Path(args.out, CHECKPOINT)
    statuses: list[str] = []

    def work() -> Sweep:
        result = sweep(market, plan, checkpoint=checkpoint, start=args.start, **options)
        statuses.extend(result.table["status"])
        return result

    try:
        deliver(args, work, [market.folder, args.plan, args.start or None, *plan.files])
    except KeyboardInterrupt:
        if checkpoint and checkpoint.exists():
            note("The finished scenarios are kept. Run the same command again to resume.")
        raise
    if checkpoint and "crashed" in statuses:
        note("Run the same command again to retry the scenarios that crashed.")
    elif checkpoint:
        discard(checkpoint)
    if "solved" not in statuses:
        raise FAILURES[statuses[0]]("No scenario was solved.")
