from argparse import ArgumentParser, Namespace
from pathlib import Path

from rbsm_opt.cli.arguments import add_out, add_switch, given
from rbsm_opt.cli.output import deliver

HELP = "Convert a mu-Land folder to a land model."


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a mu-Land folder, or its input folder")
    add_out(parser, report=False)
    add_switch(parser, "--scale-stock", "scale each market's stock to its demand, however far apart")
    parser.add_argument("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")


def run(args: Namespace) -> None:
    from rbsm_opt.studies.muland import import_muland

    options = given(args, "scale_stock", "decimal")
    deliver(args, lambda: import_muland(args.folder, **options), [args.folder, Path(args.folder, "input")])
