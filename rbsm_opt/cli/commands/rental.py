"""The commands for rental markets."""

from argparse import Namespace
from typing import Any

import rbsm_opt as rb
from rbsm_opt.cli.arguments import RESULTS, SOLVER, at_least, command, flag, number, repeated, shared
from rbsm_opt.cli.output import deliver
from rbsm_opt.errors import InputError, suggestion

METHODS = "auto", "ipopt", "gauss-newton", "grid"


def _load(args: Namespace) -> Any:
    if (market := rb.load(args.model)).kind != "rental":
        cause = f'this is a model of kind "{market.kind}"'
        raise InputError(f"{args.model}: {cause}. `rbsm {args.command}` needs a rental one.")
    return market


@command("docs/rental.md")
@shared("model", *RESULTS)
@flag(
    "--method",
    "how to search. auto is ipopt, or gauss-newton where an attribute has split = false; grid is "
    "Kaneko and Ito's search; ex-post gives each category a quality of its own (default: auto)",
    choices=(*METHODS, "ex-post"),
)
@flag(
    "--bootstrap N",
    "give 95%% intervals from N resamples, at least 20 (default: no intervals)",
    type=at_least(20),
)
@shared(
    "--seed", help="the random seed of the starts, the resamples and the likelihood ratio test (default: 0)"
)
@shared("--starts", *SOLVER)
def fit(args: Namespace, model: str, **options: Any) -> None:
    """Estimate a rental market's preferences from its listings.

    rbsm example tokyo --out tokyo
    rbsm fit tokyo --out fitted
    rbsm solve fitted/model
    """
    market = _load(args)
    deliver(args, lambda: market.fit(**options), [market.folder])


@command("docs/rental.md")
@shared("model", *RESULTS, "--starts")
@flag(
    "--folds N",
    "split the listings into N parts, and predict each from the others (default: 5)",
    type=at_least(2),
)
@flag("--method", "how to fit, as in `rbsm fit` (default: auto)", choices=METHODS)
@shared("--seed", help="the random seed of the folds and the starts (default: 0)")
@shared("--max-iterations", help="give up a fit after N iterations (default: the method's own limit)")
def cross_validate(args: Namespace, model: str, **options: Any) -> None:
    """Score a rental model on listings that it has not seen, beside log-linear regression.

    rbsm cross-validate my-model --folds 10 --out scores
    """
    market = _load(args)
    deliver(args, lambda: market.cross_validate(**options), [market.folder])


@command("docs/rental.md")
@flag("model FITTED_MODEL", "a rental model, such as the folder model/ that `rbsm fit` writes")
@flag("listings LISTINGS", "a table with a row for each dwelling and a column for each attribute")
@shared(*RESULTS)
@flag("--encoding NAME", "the table's text encoding, such as cp1250 (default: detected)")
@flag("--decimal MARK", "its decimal mark, . or , (default: detected)")
@flag("--delimiter MARK", "the character between its cells (default: detected)")
@flag("--sheet NAME", "its sheet, in a workbook with several")
def predict(args: Namespace, model: str, listings: str, **options: Any) -> None:
    """Predict the rents of listings from a fitted rental model.

    rbsm fit my-model --out fitted
    rbsm predict fitted/model my-flats.csv --out predicted
    """
    from rbsm_opt.rental.prediction import read_file

    market = _load(args)
    table = read_file(listings, "as an option of the command, as in --decimal ,", **options)
    deliver(args, lambda: market.predict(table), [market.folder, listings])


@command("docs/rental.md")
@shared("model", *RESULTS)
@repeated("--extra-units CATEGORY N", "add N units to a category, or with a negative N take some away")
@repeated("--set ATTRIBUTE CATEGORY VALUE", "give a category's attribute a new value")
@repeated("--times ATTRIBUTE FACTOR", "multiply an attribute in every category, before any --set")
@flag("--new-categories FILE", "add the categories of a table: category, count and attributes")
@number("--income-factor X", "multiply every income by X (default: 1)")
@flag(
    "--anchor",
    "what stays as it was, and so fixes the level of rents: the utility of the poorest tenant, "
    "or the lowest rent (default: utility)",
    choices=("utility", "lowest-rent"),
)
def what_if(args: Namespace, model: str, **changes: Any) -> None:
    """Change a rental market's dwellings or incomes, and compare its rents.

    rbsm example tokyo --out tokyo
    rbsm what-if tokyo --extra-units "Mitaka 25-45" 500 --out more
    rbsm what-if tokyo --times time 0.8
    """
    from rbsm_opt.rental.prediction import read_file

    market = _load(args)
    if changes.keys() <= {"anchor"}:
        flags = "--extra-units, --set, --times, --new-categories or --income-factor"
        raise InputError(f"Nothing is changed. Add {flags}.")
    if args.new_categories is not None:
        changes["new_categories"] = read_file(args.new_categories)
    for category, units in changes.pop("extra_units", ()):
        extra = changes.setdefault("extra_units", {})
        extra[category] = extra.get(category, 0) + _number("--extra-units", units)
    if args.times or args.set:
        changes["attributes"] = _attributes(market, changes.pop("times", ()), changes.pop("set", ()))
    deliver(args, lambda: market.what_if(**changes).solve(), [market.folder, args.new_categories])


def _attributes(market: Any, factors: Any, values: Any) -> dict[str, dict[Any, Any]]:
    """The new values of each attribute, by category. `what_if` judges the names."""
    others = ["count", "mean", "sd", "markup"]
    numbers = market.categories.select_dtypes("number").drop(columns=others, errors="ignore")
    for name, factor in factors:
        if name not in numbers:
            raise InputError(f"--times: no attribute '{name}' holds numbers. {suggestion(name, numbers)}")
        numbers[name] *= _number("--times", factor)
    new = {name: numbers[name].to_dict() for name, _ in factors}
    for name, category, value in values:
        new.setdefault(name, {})[category] = _number("--set", value) if name in numbers else value
    return new


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag}: '{text}' is not a number. Write one such as 500 or 0.8, last.") from None
