from argparse import ArgumentParser, Namespace
from typing import Any

from rbsm_opt.cli.arguments import (
    add_model,
    add_out,
    add_prices,
    add_seed,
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

HELP = "Find a model's equilibrium: who lives where, and at what prices."
EXAMPLE = """
rbsm example prototype --out town
rbsm solve town --out results
rbsm solve town --starts 20
"""
MANUAL = "docs/land.md"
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
        help="how to solve. Land: clearing, reduced, entropy, dual, newton (usually the fastest) or "
        "fixed-point. "
        "Assignment: game or lp. Rental: lemma, flow or game (default: auto, which chooses one)",
    )
    add_prices(parser)
    parser.add_argument(
        "--solver", metavar="NAME", help="any Pyomo solver, for a land model (default: the built-in IPOPT)"
    )
    add_solver(parser)
    add_start(parser)
    parser.add_argument(
        "--starts",
        type=whole_number(1),
        metavar="N",
        help="look for several equilibria of a land model, from N starting points (default: find one)",
    )
    add_seed(parser, of="--starts")
    add_switch(
        parser,
        "--one-per-zone",
        "with fixed-point, let only one regulation bind in each zone, as in the original algorithm",
    )
    add_switch(
        parser,
        "--strict-bounds",
        "with fixed-point, stop outside the original bounds for convergence, in place of warning and "
        "taking shorter steps",
    )
    add_switch(parser, "--trace", "record each step of the search in an assignment model")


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
