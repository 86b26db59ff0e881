from argparse import ArgumentParser, Namespace
from pathlib import Path

from rbsm_opt.cli.arguments import add_out, given
from rbsm_opt.cli.output import deliver

HELP = "Set two land models, results or forecasts side by side: who gains, and where."
EXAMPLE = """
rbsm example prototype --out town
rbsm optimize town town/policies/mixing.toml --out vouchers
rbsm appraise town vouchers --out appraisal
"""
MANUAL = "docs/decisions.md"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "base",
        metavar="BASE",
        help="the city before the change: a land model's folder, or a folder of results",
    )
    parser.add_argument("changed", metavar="CHANGED", help="the same, after the change")
    add_out(parser, zones=True)
    parser.add_argument(
        "--cost",
        type=float,
        metavar="X",
        help="what the change costs the public purse besides subsidies, in the money and period of "
        "rents (default: 0)",
    )
    parser.add_argument(
        "--scenario",
        metavar="SCENARIO.toml",
        help="forecast both models through the periods of this file (default: solve each once)",
    )
    parser.add_argument(
        "--discount",
        type=float,
        metavar="RATE",
        help="the yearly rate at which the gains of forecasts are discounted (default: 0.03)",
    )
    parser.add_argument(
        "--model",
        metavar="MODEL",
        help="a model that lends its maps, and its groups and incomes to results that do not hold their own",
    )


def run(args: Namespace) -> None:
    from rbsm_opt.studies.appraise import appraise

    options, sides = (
        given(args, "cost", "scenario", "discount", "model"),
        [Path(args.base), Path(args.changed)],
    )
    places = [args.model, *sides, *(side / inner for side in sides for inner in ("model", "solved"))]
    models = [one for one in places if one and (Path(one).is_file() or Path(one, "model.toml").is_file())]
    del args.model
    if models:  # whose shapes make the maps
        args.model = models[0]
    deliver(args, lambda: appraise(*sides, **options), [*sides, *models, args.scenario])
