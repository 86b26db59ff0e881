from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model, add_out, given, whole_number
from rbsm_opt.cli.commands._rental import METHODS, add_search, load_rental
from rbsm_opt.cli.output import deliver

HELP = "Score a rental model on listings that it has not seen, beside log-linear regression."
EXAMPLE = """
rbsm cross-validate my-model --folds 10 --out scores
"""
MANUAL = "docs/rental.md"
OPTIONS = ("folds", "method", "starts", "seed", "max_iterations")


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_out(parser)
    parser.add_argument(
        "--folds",
        type=whole_number(2),
        metavar="N",
        help="split the listings into N parts, and predict each from the others (default: 5)",
    )
    parser.add_argument("--method", choices=METHODS, help="how to fit, as in `rbsm fit` (default: auto)")
    add_search(parser, "the folds and the starts")
    parser.add_argument(
        "--max-iterations",
        type=whole_number(0),
        metavar="N",
        help="give up a fit after N iterations (default: the method's own limit)",
    )


def run(args: Namespace) -> None:
    market = load_rental(args.model, "cross-validate")
    deliver(args, lambda: market.cross_validate(**given(args, *OPTIONS)), [market.folder])
