from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model, add_out, add_solver, given, names
from rbsm_opt.cli.output import deliver

HELP = "Solve a model with every formulation, side by side."


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_out(parser)
    parser.add_argument(
        "--formulation",
        dest="formulations",
        action="extend",
        type=names,
        metavar="NAME",
        help="compare only these; repeat the flag or separate the names with commas",
    )
    add_solver(parser)


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load
    from rbsm_opt.studies.compare import comparison

    market = load(args.model)
    options = given(args, "formulations", "max_iterations", "solver_options", "log")
    deliver(args, lambda: comparison(market, **options), [market.folder])
