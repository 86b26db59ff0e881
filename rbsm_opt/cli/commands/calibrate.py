from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_model, add_out, add_switch, given, names, whole_number
from rbsm_opt.cli.output import deliver

HELP = "Estimate a land model's tastes, and more on request, from an observed city."
LISTS = {
    "estimate": ("SCALE", "also estimate mu, lambda or both"),
    "costs": ("TERM", "estimate the cost of these columns, or a constant for each label of a key or group"),
    "reference": ("AGENT", "the cluster that differences are measured from; one for each submarket"),
    "instruments": ("COLUMN", "identify tastes for neighbours from columns that nobody bids for"),
    "ignore": ("TABLE", "leave out rents, supply or attributes"),
}


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    parser.add_argument(
        "--observed",
        metavar="DIR",
        required=True,
        help="a folder with location.csv, and optionally units.csv, rents.csv, supply.csv and "
        "attributes.csv; or with a subfolder of those for each year",
    )
    add_out(parser, zones=True)
    for name, (metavar, help) in LISTS.items():
        parser.add_argument(f"--{name}", nargs="+", action="extend", metavar=metavar, help=help)
    add_switch(parser, "--constants", "add constants with which the model reproduces the observed city")
    add_switch(parser, "--keep-common", "without rents, keep the reference's tastes as they are")
    parser.add_argument(
        "--sample-size", type=whole_number(1), metavar="N", help="the households behind expanded counts"
    )
    parser.add_argument(
        "--vacancy", type=float, metavar="RATE", help="the rate to assume where no vacant unit was counted"
    )
    parser.add_argument(
        "--max-iterations", type=whole_number(0), metavar="N", help="give up a stage after N iterations"
    )


def run(args: Namespace) -> None:
    from rbsm_opt.loading import load
    from rbsm_opt.studies.calibrate import calibrate

    market = load(args.model)
    options = given(args, *LISTS, "constants", "keep_common", "vacancy", "sample_size", "max_iterations")
    for option in options.keys() & {"estimate", "ignore"}:  # the others take labels, which may hold commas
        options[option] = names(",".join(options[option]))
    deliver(args, lambda: calibrate(market, args.observed, **options), [market.folder, args.observed])
