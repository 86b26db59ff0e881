from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model, add_out, given, whole_number
from rbsm_opt.cli.output import deliver
from rbsm_opt.errors import InputError

HELP = "Find the best policy, then try it in other scenarios or under a calibration's uncertainty."


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("policy", metavar="POLICY.toml", help="the instruments, objective and constraints")
    add_out(parser)
    either = parser.add_mutually_exclusive_group(required=True)
    either.add_argument("--scenarios", metavar="SWEEP.toml", help="the scenarios, as for sweep")
    either.add_argument("--calibration", metavar="DIR", help="the results of calibrate, to draw from")
    parser.add_argument("--draws", dest="count", type=whole_number(1), metavar="N", help="how many (100)")
    parser.add_argument("--seed", type=whole_number(0), metavar="S", help="the random seed for the draws")
    parser.add_argument("--executor", metavar="NAME", help="where the scenarios run, as for sweep")
    parser.add_argument("--workers", type=whole_number(1), metavar="N", help="how many processes")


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
