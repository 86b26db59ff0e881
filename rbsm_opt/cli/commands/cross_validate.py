from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model, add_out, given, whole_number
from rbsm_opt.cli.commands._rental import METHODS, add_search, load_rental
from rbsm_opt.cli.output import deliver

HELP = "Score a rental model on listings that it has not seen, beside log-linear regression."
OPTIONS = ("folds", "method", "starts", "seed", "max_iterations")


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_out(parser)
    parser.add_argument("--folds", type=whole_number(2), metavar="N", help="hold out N folds in turn (5)")
    parser.add_argument("--method", choices=METHODS, help="as for `rbsm fit`")
    add_search(parser, "folds and starts")
    parser.add_argument("--max-iterations", type=whole_number(0), metavar="N", help="as for `rbsm fit`")


def run(args: Namespace) -> None:
    market = load_rental(args.model, "cross-validate")
    deliver(args, lambda: market.cross_validate(**given(args, *OPTIONS)), [market.folder])
