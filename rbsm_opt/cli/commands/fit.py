from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model, add_out, add_solver, given, whole_number
from rbsm_opt.cli.output import deliver
from rbsm_opt.errors import InputError

HELP = "Estimate a rental market's preferences from its listings."
OPTIONS = ("method", "starts", "bootstrap", "seed", "max_iterations", "solver_options", "log")


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_out(parser)
    parser.add_argument(
        "--method",
        choices=("ipopt", "grid", "ex-post"),
        help="IPOPT (the default), the paper's grid search, or a quality for each category (Theorem 6.1)",
    )
    parser.add_argument("--starts", type=whole_number(1), metavar="N", help="search from N starts")
    parser.add_argument(
        "--bootstrap", type=whole_number(20), metavar="N", help="give 95%% intervals from N resamples"
    )
    parser.add_argument(
        "--seed", type=whole_number(0), metavar="S", help="the random seed of starts, resamples and the test"
    )
    add_solver(parser)


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load
    from rbsm_opt.rental import RentalMarket

    market = load(args.model)
    if not isinstance(market, RentalMarket):
        raise InputError(
            f'{args.model}: this is a model of kind "{market.kind}". `rbsm fit` needs a rental one.'
        )
    deliver(args, lambda: market.fit(**given(args, *OPTIONS)), [market.folder])
