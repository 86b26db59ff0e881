from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model, add_out, add_switch, given, names, whole_number
from rbsm_opt.cli.output import deliver

HELP = "Estimate a land model's tastes from where people live and what they pay."
EXAMPLE = """
rbsm calibrate my-model --observed my-survey --constants --out calibrated
rbsm solve calibrated/model
"""
MANUAL = "docs/calibration.md"
LISTS = {
    "estimate": ("SCALE", "also estimate mu, lambda or both (default: keep the model's)"),
    "costs": (
        "TERM",
        "also estimate how the cost of a unit depends on these: a column of numbers gets a slope, and "
        "one of labels, such as type or county, a constant for each",
    ),
    "reference": (
        "AGENT",
        "the cluster that differences in tastes are reported from, one for each submarket "
        "(default: the most widespread)",
    ),
    "instruments": (
        "COLUMN",
        "estimate tastes for neighbours by way of these columns, which must move a zone's mix of agents "
        "though nobody bids for them",
    ),
    "ignore": ("TABLE", "leave out these observations: rents, supply or attributes"),
}


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--observed",
        metavar="DIR",
        required=True,
        help="a folder with location.csv (agent, zone, type, count), and optionally units.csv, rents.csv, "
        "supply.csv and attributes.csv; or with a subfolder of those for each year",
    )
    add_out(parser, zones=True)
    for name, (metavar, help) in LISTS.items():
        parser.add_argument(f"--{name}", nargs="+", action="extend", metavar=metavar, help=help)
    add_switch(
        parser,
        "--constants",
        "add constants to bids and costs, so that the model reproduces the observed city",
    )
    add_switch(
        parser,
        "--keep-common",
        "without observed rents, keep the reference cluster's tastes, and do not infer them from "
        "what was built",
    )
    parser.add_argument(
        "--sample-size",
        type=whole_number(1),
        metavar="N",
        help="how many households were surveyed, if the counts were scaled up from a survey "
        "(default: each one counted is an observation)",
    )
    parser.add_argument(
        "--vacancy",
        type=float,
        metavar="RATE",
        help="the share of units to assume vacant, such as 0.05, where only occupied ones were "
        "counted (default: none)",
    )
    parser.add_argument(
        "--max-iterations",
        type=whole_number(0),
        metavar="N",
        help="give up a stage of the estimation after N iterations (default: 200)",
    )


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load
    from rbsm_opt.studies.calibrate import calibrate

    market = load(args.model)
    options = given(args, *LISTS, "constants", "keep_common", "vacancy", "sample_size", "max_iterations")
    for option in options.keys() & {"estimate", "ignore"}:  # the others take labels, which may hold commas
        options[option] = names(",".join(options[option]))
    deliver(args, lambda: calibrate(market, args.observed, **options), [market.folder, args.observed])
