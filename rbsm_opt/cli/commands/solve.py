from argparse import ArgumentParser, Namespace
from typing import Any

from rbsm_opt.cli.arguments import (
    add_model,
    add_out,
    add_solver,
    add_start,
    add_switch,
    call,
    given,
    whole_number,
)
from rbsm_opt.cli.output import deliver
from rbsm_opt.core import Market, Result
from rbsm_opt.errors import InputError

HELP = "Find the equilibrium of a model."
OPTIONS = (
    *("formulation", "prices", "max_iterations", "solver", "solver_options", "log", "start"),
    *("one_per_zone", "strict_bounds", "trace", "starts", "seed"),
)


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_out(parser, zones=True)
    parser.add_argument(
        "--formulation",
        metavar="NAME",
        help="land: auto (the default), clearing, reduced, entropy, dual, newton or fixed-point; "
        "assignment: game or lp; rental: auto, lemma, flow or game",
    )
    parser.add_argument(
        "--prices", choices=("min", "max", "both"), help="which equilibrium prices (assignment and rental)"
    )
    parser.add_argument("--solver", metavar="NAME", help="any Pyomo solver, in the place of IPOPT (land)")
    add_solver(parser)
    add_start(parser)
    parser.add_argument(
        "--starts",
        type=whole_number(1),
        metavar="N",
        help="look for several equilibria, from N starts (land)",
    )
    parser.add_argument("--seed", type=whole_number(0), metavar="S", help="the random seed for --starts")
    add_switch(
        parser, "--one-per-zone", "let one regulation bind in each zone, as in the paper (fixed-point)"
    )
    add_switch(parser, "--strict-bounds", "stop where the paper's stability bounds fail (fixed-point)")
    add_switch(parser, "--trace", "record each step of the algorithm (assignment)")


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load

    if args.seed is not None and args.starts is None:
        raise InputError("--seed only chooses random starts. Add --starts N, or leave it out.")
    market = load(args.model)
    deliver(args, lambda: _solve(market, given(args, *OPTIONS)), [market.folder, args.start or None])


def _solve(market: Market, options: dict[str, Any]) -> Result:
    if "starts" not in options:
        return call(market.solve, options, f"{market.kind} models")
    if not hasattr(market, "equilibria"):
        raise InputError(f"--starts does not apply to {market.kind} models. Leave it out.")
    return call(market.equilibria, options, "a search with --starts")
