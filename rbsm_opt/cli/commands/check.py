from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model
from rbsm_opt.cli.output import say, warn

HELP = "Validate a model and see whether it is feasible."


def configure(parser: ArgumentParser) -> None:
    add_model(parser)


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load
    from rbsm_opt.report.shapes import folder_shapes

    verdict = load(args.model).check()
    say(verdict)
    for warning in (*getattr(verdict, "warnings", ()), *folder_shapes(args.model).warnings):
        warn(warning)
