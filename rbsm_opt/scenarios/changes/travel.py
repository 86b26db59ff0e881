"""Changes to the table `travel`, made on its matrices."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from rbsm_opt.errors import looked_up, suggestion
from rbsm_opt.land.interface import Array, Mask, Travel
from rbsm_opt.scenarios.changes.change import Change
from rbsm_opt.scenarios.changes.groups import groups_for
from rbsm_opt.tables import column_key
from rbsm_opt.tables.names import quoted
from rbsm_opt.tables.pairs import ENDS, UNNAMED, Pairs, read_pairs


def edited_travel(
    change: Change, pairs: Pairs | None, travel: Travel, tables: Mapping[str, pd.DataFrame]
) -> Pairs | None:
    """`pairs` and `tables` are as earlier changes have left them, and `travel` is the market's own."""
    zones = pd.Index(tables["zones"]["zone"])
    if change.verb == "remove" and not change.where:
        return None
    pairs = Pairs("travel", zones, {}) if pairs is None else pairs.on(zones)
    if change.verb == "rows":
        return _overlaid(change, pairs, travel)
    chosen = _selected(change, zones, tables)
    if change.verb == "remove":
        if not pairs.matrices:
            raise change.source.error("table", "the model has no table 'travel' to remove trips from.")
        return replace(
            pairs, matrices={k: np.where(chosen, np.inf, old) for k, old in pairs.matrices.items()}
        )
    if isinstance(change.value, str):
        raise change.source.error("set", "set must be a number, without quotes.")
    measure, old = _measure(change, pairs, travel, _column(change, pairs, travel))
    if change.verb != "set":  # only `set` connects a pair that was absent
        chosen &= old < np.inf
    if not chosen.any():
        raise change.source.error(change.verb, "'travel' has no trips here. Use 'set'.")
    new = old.copy()
    new[chosen] = change.applied(old[chosen])
    if not (new >= 0).all():
        raise change.source.error(
            change.verb, f"this takes '{measure}' to {new.min():g}. Keep it at 0 or more."
        )
    return replace(pairs, matrices={**pairs.matrices, measure: new}, reviewed=pairs.reviewed | {measure})


def _column(change: Change, pairs: Pairs, travel: Travel) -> str:
    """The measure that the change names, or else the only one."""
    if "column" in change.source:
        return change.column
    if len(known := travel.used or list(pairs.matrices)) != 1:
        raise change.source.error(None, f"name a 'column' of 'travel'. {suggestion('', known)}")
    return known[0]


def _measure(change: Change, pairs: Pairs, travel: Travel, column: str) -> tuple[str, Array]:
    """A measure's own name and its matrix, which may be the straight line."""
    pairs = pairs.including([column])
    if (name := pairs.spelt(column)) is not None:
        return name, pairs.matrices[name]
    with looked_up(change.source, "column"):
        own = Pairs("travel", travel.zones, {column: travel.matrix(column)})
    return column, own.on(pairs.zones).matrices[column]


def _selected(change: Change, zones: pd.Index, tables: Mapping[str, pd.DataFrame]) -> Mask:
    """`from` and `to` name zones, `from_county` a group at that end, and `county` one that has both ends."""
    chosen = {end: np.ones(len(zones), bool) for end in ENDS}
    for key, wanted in change.where.items():
        end, _, column = key.partition("_")
        ends, column = ([end], column or "zone") if end in ENDS else (list(ENDS), key)
        group = groups_for(["zone"], tables, [column]).get(column)
        if group is None and column != "zone":
            known = [f"{end}_{name}" for end in ENDS for name in map(column_key, tables["zones"].columns)]
            remedy = suggestion(key, [*ENDS, *known])
            raise change.source.error("where", f"{quoted(key)} is no end of a trip, and no group. {remedy}")
        labels = zones if group is None else pd.Index(group.labels)
        for label in (label for label in wanted if label not in labels):
            remedy = suggestion(label, labels.unique())
            raise change.source.error("where", f"no {column} {quoted(label)}. {remedy}")
        for end in ends:
            chosen[end] &= labels.isin(wanted)
    trips = np.outer(chosen["from"], chosen["to"])
    if not trips.any():
        raise change.source.error("where", "no zone has all of these labels. Leave one out.")
    return trips | trips.T if change.source.both_ways else trips


def _overlaid(change: Change, pairs: Pairs, travel: Travel) -> Pairs:
    """The trips that the rows or the file give take their new values, and the others stay."""
    given = read_pairs(change.value, pairs.zones, f"{change.source.document}, rows")
    if change.file is None or len(given.lacking) == len(pairs.zones):
        for label in given.strangers:
            raise change.source.error(None, f"no zone {quoted(label)}. {suggestion(label, pairs.zones)}")
    if UNNAMED in given.matrices:
        given = replace(given, matrices={_column(change, pairs, travel): given.matrices[UNNAMED]})
    columns = (
        [change.column] if "column" in change.source else [*given.matrices, *pairs.matrices, *travel.used]
    )
    given, matrices = given.including(columns), dict(pairs.matrices)
    if not (found := [column for column in given.matrices if column_key(column) in map(column_key, columns)]):
        raise change.source.error(
            None, f"there is no measure {quoted(next(iter(columns), ''))} here. Add it."
        )
    if change.file is not None:  # it may have more measures than the model
        found = [column for column in found if pairs.spelt(column) or column in travel.used] or found
    for column in found:
        new, old = given.matrices[column], np.full((len(pairs.zones),) * 2, np.inf)
        if pairs.matrices or column in travel.used:
            column, old = _measure(change, pairs, travel, column)
        if change.source.both_ways:
            new = np.where(new < np.inf, new, new.T)
        matrices[column] = np.where(new < np.inf, new, old)
    return replace(
        pairs, matrices=matrices, lacking=[zone for zone in pairs.lacking if zone in given.lacking]
    )
