from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model
from rbsm_opt.cli.output import say, warn

HELP = "Validate a model, list what was read, and see whether it is feasible."
EXAMPLE = """
rbsm example prototype --out town
rbsm check town
"""
MANUAL = "docs/files.md"


def configure(parser: ArgumentParser) -> None:
    add_model(parser)


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load
    from rbsm_opt.report.shapes import folder_shapes
    from rbsm_opt.tables.inputs import Inputs

    market = load(args.model)
    try:
        verdict = market.check()
        say(verdict)
        for warning in (*getattr(verdict, "warnings", ()), *folder_shapes(args.model).warnings):
            warn(warning)
    finally:  # a misread table is the first thing to look for in an infeasible model
        if isinstance(getattr(market, "_inputs", None), Inputs):
            say(f"\n{market._inputs}")
