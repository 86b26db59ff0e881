from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model, add_out, add_policy, add_seed, add_workers, given, whole_number
from rbsm_opt.cli.output import deliver
from rbsm_opt.errors import InputError

HELP = "Find the best policy, then try it in other scenarios or under a calibration's uncertainty."
EXAMPLE = """
rbsm example prototype --out town
rbsm stress town town/policies/mixing.toml --scenarios town/scenarios/zoning.toml
"""
MANUAL = "docs/decisions.md"


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_policy(parser)
    add_out(parser)
    either = parser.add_mutually_exclusive_group(required=True)
    either.add_argument(
        "--scenarios",
        metavar="SWEEP.toml",
        help="try the policy in the scenarios of this file, as in `rbsm sweep`",
    )
    either.add_argument(
        "--calibration",
        metavar="DIR",
        help="or try it with estimates drawn at random around these results of `rbsm calibrate`",
    )
    parser.add_argument(
        "--draws",
        dest="count",
        type=whole_number(1),
        metavar="N",
        help="how many draws from the calibration (default: 100)",
    )
    add_seed(parser, of="the draws")
    add_workers(parser)


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load
    from rbsm_opt.policy import draws, optimize, stress
    from rbsm_opt.studies.sweep.executors import check_choice
    from rbsm_opt.studies.variants import variants_of

    market, drawing = load(args.model), given(args, "count", "seed")
    if args.scenarios and drawing:
        raise InputError("--draws and --seed apply only with --calibration. Leave them out.")
    check_choice(args.executor or "processes", args.workers)
    scenarios = variants_of(args.scenarios, market) if args.scenarios else draws(args.calibration, **drawing)
    deliver(
        args,
        lambda: stress(optimize(market, args.policy), scenarios, **given(args, "executor", "workers")),
        [market.folder, args.policy, args.scenarios, args.calibration],
    )
