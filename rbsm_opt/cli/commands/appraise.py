from argparse import ArgumentParser, Namespace
from pathlib import Path

from rbsm_opt.cli.arguments import add_out, given
from rbsm_opt.cli.output import deliver

HELP = "Set two land models, results or forecasts side by side: who gains, and where."


def configure(parser: ArgumentParser) -> None:
    parser.add_argument("base", metavar="BASE", help="a land model's folder, or a folder of results")
    parser.add_argument("changed", metavar="CHANGED", help="the same, after the change")
    add_out(parser, zones=True)
    parser.add_argument("--cost", type=float, metavar="X", help="the change's public cost, besides subsidies")
    parser.add_argument("--scenario", metavar="SCENARIO.toml", help="follow both models through its periods")
    parser.add_argument("--model", metavar="MODEL", help="the groups, incomes and maps for stored results")


def run(args: Namespace) -> None:
    from rbsm_opt.studies.appraise import appraise

    options, sides = given(args, "cost", "scenario", "model"), [Path(args.base), Path(args.changed)]
    places = [args.model, *sides, *(side / "model" for side in sides)]
    models = [one for one in places if one and (Path(one).is_file() or Path(one, "model.toml").is_file())]
    del args.model
    if models:  # whose shapes make the maps
        args.model = models[0]
    deliver(args, lambda: appraise(*sides, **options), [*sides, *models, args.scenario])
