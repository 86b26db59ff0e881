from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_formulation, add_model, add_out, add_solver, add_start, given
from rbsm_opt.cli.output import deliver
from rbsm_opt.core import Result

HELP = "Follow a land model through the periods of a scenario."
EXAMPLE = """
rbsm example prototype --out town
rbsm forecast town town/scenarios/growth.toml --out path
"""
MANUAL = "docs/forecasts.md"


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "scenario", metavar="SCENARIO.toml", help="a file of the periods, and of what changes in them"
    )
    add_out(parser, zones=True)
    add_formulation(parser, of="each period")
    add_start(parser)
    add_solver(parser)


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load
    from rbsm_opt.studies.forecast import forecast
    from rbsm_opt.studies.forecast.scenario import Scenario

    market = load(args.model)
    scenario = Scenario(args.scenario, market)
    options = given(args, "start", "formulation", "max_iterations", "solver_options", "log")
    failures: list[BaseException] = []

    def work() -> Result:
        """The periods before a failure are delivered like a whole forecast, and the failure comes after."""
        try:
            return forecast(market, scenario, **options)
        except BaseException as error:
            if (earlier := getattr(error, "forecast", None)) is None:
                raise
            failures.append(error)
            return earlier

    deliver(args, work, [market.folder, args.scenario, args.start or None, *scenario.files])
    if failures:
        raise failures[0]
