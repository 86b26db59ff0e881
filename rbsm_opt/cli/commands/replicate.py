from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_out, add_switch, given, names
from rbsm_opt.cli.output import deliver

HELP = "Recompute the figures and claims of the three papers."


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--paper",
        dest="papers",
        action="extend",
        type=names,
        metavar="NAME",
        help="only martinez-henriquez, kaneko-ito or caplin-leahy; repeat the flag or separate with commas",
    )
    add_switch(parser, "--quick", "leave out the slowest row, GAME on all of Tokyo")
    add_out(parser)


def run(args: Namespace) -> None:
    from rbsm_opt.studies.replicate import replicate

    deliver(args, lambda: replicate(**given(args, "papers", "quick")))
