from argparse import ArgumentParser, Namespace
from pathlib import Path

from rbsm_opt.cli.arguments import add_out, add_switch, given
from rbsm_opt.cli.output import deliver

HELP = "Convert a mu-Land folder to a land model."
EXAMPLE = """
rbsm import-muland my-city --out model
rbsm solve model
"""
MANUAL = "docs/muland.md"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("folder", metavar="DIR", help="a mu-Land folder, or its input folder")
    add_out(parser, report=False)
    add_switch(
        parser,
        "--scale-stock",
        "scale each market's stock to equal its demand, in place of building or leaving vacant the "
        "difference",
    )
    parser.add_argument(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the files' decimal mark, . or , (default: a point)",
    )
    parser.add_argument(
        "--zones-by",
        choices=("key", "position"),
        help="if the options are not in equal runs by zone: give each the attributes of its own zone (key), "
        "or those that mu-Land gives its row (position)",
    )


def run(args: Namespace) -> None:
    from rbsm_opt.studies.muland import import_muland

    options = given(args, "scale_stock", "decimal", "zones_by")
    deliver(args, lambda: import_muland(args.folder, **options), [args.folder, Path(args.folder, "input")])
