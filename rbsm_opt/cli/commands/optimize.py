from argparse import ArgumentParser, Namespace
from dataclasses import replace

from rbsm_opt.cli.arguments import add_model, add_out, add_solver, add_start, add_switch, given, whole_number
from rbsm_opt.cli.output import deliver
from rbsm_opt.core import Market, Result

HELP = "Find the best subsidies and limits for a land model."
OPTIONS = ("formulation", "start", "starts", "seed", "max_iterations", "solver", "solver_options", "log")


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument("policy", metavar="POLICY.toml", help="the instruments, objective and constraints")
    add_out(parser, zones=True)
    add_switch(parser, "--trade-off", "trace the curve against the objective in the policy's [trade_off]")
    parser.add_argument("--formulation", metavar="NAME", help="how to state the market: clearing or reduced")
    add_start(parser)
    parser.add_argument("--starts", type=whole_number(1), metavar="N", help="search from N policies")
    parser.add_argument("--seed", type=whole_number(0), metavar="S", help="the random seed for the starts")
    parser.add_argument("--solver", metavar="NAME", help="any Pyomo solver, in the place of IPOPT")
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
