from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_out, add_switch, given, names
from rbsm_opt.cli.output import deliver

HELP = "Recompute the figures and claims of the three papers."
EXAMPLE = """
rbsm replicate --paper caplin-leahy --out verdicts
"""
MANUAL = "docs/replication.md"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--paper",
        dest="papers",
        action="extend",
        type=names,
        metavar="NAME",
        help="martinez-henriquez, kaneko-ito or caplin-leahy; repeat the flag or separate the names "
        "with commas "
        "(default: all three)",
    )
    add_switch(
        parser,
        "--quick",
        "leave out the slowest claim, which solves all of Tokyo by Caplin and Leahy's algorithm",
    )
    add_out(parser)


def run(args: Namespace) -> None:
    from rbsm_opt.studies.replicate import replicate

    deliver(args, lambda: replicate(**given(args, "papers", "quick")))
