from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model, add_out, add_solver, given, whole_number
from rbsm_opt.cli.commands._rental import METHODS, add_search, load_rental
from rbsm_opt.cli.output import deliver

HELP = "Estimate a rental market's preferences from its listings."
EXAMPLE = """
rbsm example tokyo --out tokyo
rbsm fit tokyo --out fitted
rbsm solve fitted/model
"""
MANUAL = "docs/rental.md"
OPTIONS = ("method", "starts", "bootstrap", "seed", "max_iterations", "solver_options", "log")


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_out(parser)
    parser.add_argument(
        "--method",
        choices=(*METHODS, "ex-post"),
        help="how to search. auto is ipopt, or gauss-newton where an attribute has split = false; grid is "
        "Kaneko and Ito's search; ex-post gives each category a quality of its own (default: auto)",
    )
    add_search(parser, "the starts, the resamples and the likelihood ratio test")
    parser.add_argument(
        "--bootstrap",
        type=whole_number(20),
        metavar="N",
        help="give 95%% intervals from N resamples, at least 20 (default: no intervals)",
    )
    add_solver(parser)


def run(args: Namespace) -> None:
    market = load_rental(args.model, "fit")
    deliver(args, lambda: market.fit(**given(args, *OPTIONS)), [market.folder])
