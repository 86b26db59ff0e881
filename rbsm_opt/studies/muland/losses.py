"""Where the imported model and mu-Land part ways."""

from collections.abc import Iterator

import numpy as np

from rbsm_opt.land.data import Array, Mask
from rbsm_opt.studies.muland.reading import COLUMNS, Input
from rbsm_opt.words import counted, listing


def by_position(source: Input, counts: Array, stock: Array) -> Iterator[str]:
    """Values that stand in another row than their key does in the file that defines it."""
    for name, ours, noun, beside, claim in (
        ("supply", stock, "option", "real_estates_zones", "mu-Land pairs them by position, and so gives"),
        ("demand", counts, "agent", "agents", "Pairing them by position would give"),
    ):
        theirs = source.sheets[name].numbers(len(COLUMNS[name]) - 1)[: len(ours)]
        if wrong := int((ours[: len(theirs)] != theirs).sum() + len(ours) - len(theirs)):
            yield (
                f"{name}.csv does not have the rows of {beside}.csv in the same order. {claim} {wrong:,} of "
                f"{counted(len(ours), noun)} the wrong {'stock' if name == 'supply' else 'count'}. Here rows "
                "match by key, so results differ from mu-Land's."
            )
    for name, index in (("agents", source.agents), ("zones", source.zones)):
        if list(index) != [str(n + 1) for n in range(len(index))]:
            yield (
                f"{name}.csv does not number its rows 1, 2, 3 and so on. Here rows match by key; wherever "
                "mu-Land takes a number for a position, its results differ."
            )


def not_carried(source: Input, own_market: Mask) -> Iterator[str]:
    sheets = source.sheets
    rents = [
        sheets[name].name
        for name, column in (("rent_functions", 2), ("rent_adjustments", 2))
        if name in sheets and sheets[name].numbers(column).any()
    ]
    if rents:
        yield (
            f"{listing(rents)}: not carried over. mu-Land's scale and additions change the rents it reports "
            "and no location; here a rent is the expected highest bid."
        )
    listed = np.zeros((len(source.types), len(source.zones)), bool)
    listed[source.option_type, source.option_zone] = True
    for name in ("supply", "bids_adjustments", "subsidies"):
        if name in sheets:
            keys = (source.agents, source.types, source.zones)[name == "supply" :]
            if lost := np.count_nonzero(np.nan_to_num(sheets[name].grid(len(keys), *keys))[..., ~listed]):
                yield (
                    f"{sheets[name].name}: {counted(int(lost), 'value')} for options that "
                    "real_estates_zones.csv does not list, and so not carried over."
                )
    if "demand_exogenous_cutoff" not in sheets:
        yield "demand_exogenous_cutoff.csv is missing, so every agent may bid on all of its market."
    elif absent := int((np.isnan(source.by_option("demand_exogenous_cutoff")) & own_market).sum()):
        yield f"demand_exogenous_cutoff.csv has no row for {counted(absent, 'bid')}: barred, as in mu-Land."
