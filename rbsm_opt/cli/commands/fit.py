from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model, add_out, add_solver, given, whole_number
from rbsm_opt.cli.commands._rental import METHODS, add_search, load_rental
from rbsm_opt.cli.output import deliver

HELP = "Estimate a rental market's preferences from its listings."
OPTIONS = ("method", "starts", "bootstrap", "seed", "max_iterations", "solver_options", "log")


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_out(parser)
    parser.add_argument(
        "--method",
        choices=(*METHODS, "ex-post"),
        help="auto (the default) is ipopt, or gauss-newton where an attribute has split = false; "
        "grid is the paper's search; ex-post gives each category a quality (Theorem 6.1)",
    )
    add_search(parser, "starts, resamples and the test")
    parser.add_argument(
        "--bootstrap", type=whole_number(20), metavar="N", help="give 95%% intervals from N resamples"
    )
    add_solver(parser)


def run(args: Namespace) -> None:
    market = load_rental(args.model, "fit")
    deliver(args, lambda: market.fit(**given(args, *OPTIONS)), [market.folder])
