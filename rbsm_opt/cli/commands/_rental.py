"""What the commands for rental markets share."""

from __future__ import annotations

from argparse import ArgumentParser
from typing import TYPE_CHECKING

from rbsm_opt.cli.arguments import add_seed, whole_number
from rbsm_opt.errors import InputError

if TYPE_CHECKING:
    from rbsm_opt.rental import RentalMarket

METHODS = ("auto", "ipopt", "gauss-newton", "grid")


def load_rental(model: str, command: str) -> RentalMarket:
    from rbsm_opt.loading import load
    from rbsm_opt.rental import RentalMarket

    market = load(model)
    if not isinstance(market, RentalMarket):
        raise InputError(
            f'{model}: this is a model of kind "{market.kind}". `rbsm {command}` needs a rental one.'
        )
    return market


def add_search(parser: ArgumentParser, seeded: str) -> None:
    """The options `starts` and `seed`."""
    parser.add_argument(
        "--starts",
        type=whole_number(1),
        metavar="N",
        help="search for the estimates from N starting points (default: 8)",
    )
    add_seed(parser, of=seeded)
