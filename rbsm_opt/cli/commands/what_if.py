from __future__ import annotations

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING, Any

from rbsm_opt.cli.arguments import add_model, add_out, given
from rbsm_opt.cli.commands._rental import load_rental
from rbsm_opt.cli.output import deliver
from rbsm_opt.errors import InputError, suggestion

if TYPE_CHECKING:
    import pandas as pd

HELP = "Change a rental market's dwellings or incomes, and compare its rents."
EXAMPLE = """
rbsm example tokyo --out tokyo
rbsm what-if tokyo --extra-units "Mitaka 25-45" 500 --out more
rbsm what-if tokyo --times time 0.8
"""
MANUAL = "docs/rental.md"
_REPEATED = {
    "--extra-units": (("CATEGORY", "N"), "add N units to a category, or with a negative N take some away"),
    "--set": (("ATTRIBUTE", "CATEGORY", "VALUE"), "give a category's attribute a new value"),
    "--times": (("ATTRIBUTE", "FACTOR"), "multiply an attribute in every category, before any --set"),
}


def configure(parser: ArgumentParser) -> None:
    add_model(parser)
    add_out(parser)
    for flag, (words, meaning) in _REPEATED.items():
        parser.add_argument(
            flag,
            nargs=len(words),
            action="append",
            default=[],
            metavar=words,
            help=f"{meaning}; may be repeated",
        )
    parser.add_argument(
        "--new-categories",
        metavar="FILE",
        help="add the categories of a table: category, count and attributes",
    )
    parser.add_argument(
        "--income-factor", type=float, metavar="X", help="multiply every income by X (default: 1)"
    )
    parser.add_argument(
        "--anchor",
        choices=("utility", "lowest-rent"),
        help="what stays as it was, and so fixes the level of rents: the utility of the poorest tenant, "
        "or the lowest rent (default: utility)",
    )


def run(args: Namespace) -> None:
    from rbsm_opt.rental.prediction import read_file

    market, changes = load_rental(args.model, "what-if"), given(args, "income_factor")
    if args.new_categories is not None:
        changes["new_categories"] = read_file(args.new_categories)
    for category, units in args.extra_units:
        extra = changes.setdefault("extra_units", {})
        extra[category] = extra.get(category, 0) + _number("--extra-units", units)
    if args.times or args.set:
        changes["attributes"] = _attributes(market.categories, args)
    if not changes:
        raise InputError(
            f"Nothing is changed. Add {', '.join(_REPEATED)}, --new-categories or --income-factor."
        )
    changes |= given(args, "anchor")
    deliver(args, lambda: market.what_if(**changes).solve(), [market.folder, args.new_categories])


def _attributes(table: pd.DataFrame, args: Namespace) -> dict[str, dict[Any, Any]]:
    """The new values of each attribute, by category. `what_if` judges the names."""
    numbers, new = (
        table.select_dtypes("number").drop(columns=["count", "mean", "sd", "markup"], errors="ignore"),
        {},
    )
    for name, factor in args.times:
        if name not in numbers:
            raise InputError(
                f"--times: no attribute '{name}' holds numbers. {suggestion(name, numbers.columns)}"
            )
        numbers[name] *= _number("--times", factor)
        new[name] = numbers[name].to_dict()
    for name, category, value in args.set:
        new.setdefault(name, {})[category] = _number("--set", value) if name in numbers else value
    return new


def _number(flag: str, text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{flag}: '{text}' is not a number. Write one such as 500 or 0.8, last.") from None
