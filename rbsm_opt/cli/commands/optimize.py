from argparse import ArgumentParser, Namespace
from dataclasses import replace

from rbsm_opt.cli.arguments import (
    add_model,
    add_out,
    add_policy,
    add_seed,
    add_solver,
    add_start,
    add_switch,
    given,
    whole_number,
)
from rbsm_opt.cli.output import deliver
from rbsm_opt.core import Market, Result

HELP = "Find the best subsidies and limits for a land model."
EXAMPLE = """
rbsm example prototype --out town
rbsm optimize town town/policies/mixing.toml --out vouchers
"""
MANUAL = "docs/policy.md"
OPTIONS = ("formulation", "start", "starts", "seed", "max_iterations", "solver", "solver_options", "log")


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_policy(parser)
    add_out(parser, zones=True)
    add_switch(
        parser,
        "--trade-off",
        "trace the curve between the objective and a second one, from the policy's [trade_off] section",
    )
    parser.add_argument(
        "--formulation",
        metavar="NAME",
        help="how to state the market: clearing or reduced "
        "(default: auto, which takes reduced for a large market)",
    )
    add_start(parser)
    parser.add_argument(
        "--starts",
        type=whole_number(1),
        metavar="N",
        help="search from N starting policies, and keep the best optimum (default: 3)",
    )
    add_seed(parser, of="the starts")
    parser.add_argument("--solver", metavar="NAME", help="any Pyomo solver (default: the built-in IPOPT)")
    add_solver(parser)


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load

    market = load(args.model)
    deliver(args, lambda: _optimize(market, args), [market.folder, args.policy, args.start or None])


def _optimize(market: Market, args: Namespace) -> Result:
    from rbsm_opt.policy import optimize, trade_off

    if not args.trade_off:
        return optimize(market, args.policy, **given(args, *OPTIONS))
    from rbsm_opt.report.tradeoff import trade_off_png

    curve = trade_off(market, args.policy, **given(args, *OPTIONS))
    return replace(curve, attachments={"trade_off.png": trade_off_png(curve)})
