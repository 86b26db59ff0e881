from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_out
from rbsm_opt.cli.output import deliver

HELP = "Score a forecast against a later observed year, beside two rules of thumb."
EXAMPLE = """
rbsm forecast my-model my-scenario.toml --out path
rbsm backcast path --observed my-censuses --out scores
"""
MANUAL = "docs/backcasts.md"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("forecast", metavar="FORECAST", help="the folder of results of `rbsm forecast`")
    parser.add_argument(
        "--observed",
        metavar="DIR",
        required=True,
        help="a folder with a table for each observed year, such as 2020/location.csv with the "
        "columns agent, zone and count",
    )
    parser.add_argument(
        "--shapes",
        metavar="PATH",
        help="a file of the zones' shapes, or a model folder with one, for maps (default: any in --observed)",
    )
    add_out(parser, zones=True)


def run(args: Namespace) -> None:
    from pathlib import Path

    from rbsm_opt.report.shapes import folder_shapes, given_shapes
    from rbsm_opt.studies.backcast import backcast

    result = backcast(args.forecast, args.observed)
    if args.shapes is None or Path(args.shapes).is_dir():
        shapes = folder_shapes(args.shapes or args.observed, result.zone_labels)
    else:
        shapes = given_shapes(args.shapes, result.zone_labels)
    deliver(args, lambda: result, [args.forecast, args.observed, args.shapes], shapes)
