from argparse import ArgumentParser, Namespace

from rbsm_opt.cli.arguments import add_out
from rbsm_opt.cli.commands._rental import load_rental
from rbsm_opt.cli.output import deliver

HELP = "Predict the rents of listings from a fitted rental model."
EXAMPLE = """
rbsm fit my-model --out fitted
rbsm predict fitted/model my-flats.csv --out predicted
"""
MANUAL = "docs/rental.md"


def configure(parser: ArgumentParser) -> None:
    parser.add_argument(
        "model",
        metavar="FITTED_MODEL",
        help="a rental model, such as the folder model/ that `rbsm fit` writes",
    )
    parser.add_argument(
        "listings",
        metavar="LISTINGS",
        help="a table with a row for each dwelling and a column for each attribute",
    )
    add_out(parser)
    parser.add_argument(
        "--encoding", metavar="NAME", help="the table's text encoding, such as cp1250 (default: detected)"
    )
    parser.add_argument("--decimal", metavar="MARK", help="its decimal mark, . or , (default: detected)")
    parser.add_argument(
        "--delimiter", metavar="MARK", help="the character between its cells (default: detected)"
    )
    parser.add_argument("--sheet", metavar="NAME", help="its sheet, in a workbook with several")


def run(args: Namespace) -> None:
    from rbsm_opt.rental.prediction import read_file

    market = load_rental(args.model, "predict")
    options = {name: getattr(args, name) for name in ("encoding", "decimal", "delimiter", "sheet")}
    listings = read_file(args.listings, "as an option of the command, as in --decimal ,", **options)
    deliver(args, lambda: market.predict(listings), [market.folder, args.listings])
