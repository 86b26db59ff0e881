"""A policy in plain sentences and in the model's units."""

from collections.abc import Callable, Iterator, Mapping
from math import isnan
from typing import Any

import pandas as pd

from rbsm_opt.core.units import Units
from rbsm_opt.land.schema import SCHEMA
from rbsm_opt.policy.instruments import COLUMNS, Instrument
from rbsm_opt.policy.settings import DecisionSettings
from rbsm_opt.words import amount, counted, listing

FEW = 6  # values or places that are named one by one
MONEY = "welfare", "benefit", "outlay", "rent", "land_value"
NO_PLACES = "type", "agent", "supplier", "regulation"
SHARES = "share", "rent_burden", "dissimilarity"


def label_columns(decisions: pd.DataFrame) -> list[str]:
    """The keys, then any groups."""
    return [column for column in decisions.columns if column not in COLUMNS]


def goal(result: Any, money: Callable[[float], str]) -> str:
    """The objective without the policy and with it. It has a unit if it is a single outcome."""
    name = result.objective_name
    outcome = "" if " + " in name else name.partition(" (")[0]
    words = money if outcome in MONEY else "{:.2%}".format if outcome in SHARES else amount
    before = "no value" if isnan(result.baseline_objective) else words(result.baseline_objective)
    aim, after = f"{result.sense.capitalize()} {name}", words(result.objective)
    return f"{aim}: {before} at the baseline, {after} with the policy"


def what_is_done(
    decisions: pd.DataFrame, instruments: Mapping[str, Instrument], units: Units
) -> Iterator[str]:
    """A sentence for each instrument, or two if it both gives and takes."""
    for name, rows in decisions.groupby("instrument", sort=False):
        if (one := instruments.get(str(name))) is None:
            funded = listing(list(rows.loc[rows["value"] > 0, "project"]), most=12)
            yield f"The projects to fund are {funded}." if funded else "No project is funded."
            continue
        is_set = one.edits is not None and one.edits.source.operation == "set"
        moves, near = rows["value"] - (0.0 if is_set else one.origin), 1e-5 * (rows["upper"] - rows["lower"])
        rounding = near.clip(upper=1e-4 * moves.abs().max()) + 1e-4 * near
        if (taken := moves[is_set | (moves.abs() > rounding)]).empty:
            yield f"'{name}' is not used."
        for is_rise, own in taken.groupby(is_set | (taken > 0)):
            yield _sentence(one, own if is_set else own.abs(), rows, bool(is_rise), units)


def _sentence(one: Instrument, sizes: pd.Series, rows: pd.DataFrame, is_rise: bool, units: Units) -> str:
    subject, words = f"'{one.name}'", units.money if one.edits and _is_money(one.edits.source) else amount
    if one.edits and one.edits.source.operation == "set":
        frame = f"{subject} is set to {{}}"
    elif one.kind in ("subsidy", "construction_subsidy"):
        each = " for each new unit" if one.kind == "construction_subsidy" else ""
        frame, words = f"{subject} {'pays' if is_rise else 'charges'} {{}}{each}", units.flow
    elif one.origin:
        frame, words = f"{subject} is a {'rise' if is_rise else 'cut'} of {{}}", units.share
    elif one.permits:
        frame = f"{{}} {'more' if is_rise else 'fewer'} {one.permits} are allowed"
    else:
        frame = f"{subject} {'adds' if is_rise else 'takes away'} {{}}"
    before, _, after = frame.rpartition("{}")
    keys = [key for key in label_columns(rows) if (rows[key] != "").any()]
    noun = "zone" if keys == ["zone"] else "case"
    labels = units.named(rows.loc[sizes.index, keys])
    places = pd.Series([_place(row) for _, row in labels.iterrows()], sizes.index, dtype=str)
    if (shown := sizes.map(words)).nunique() > FEW:
        return f"{before}{words(sizes.min())} to {words(sizes.max())}{after} in {counted(len(sizes), noun)}."
    parts: list[str] = []
    for size, own in places.groupby(shown, sort=False):
        named = listing([place.partition(" ")[2] for place in own], most=FEW)
        where = f"in each of {counted(len(own), noun)} ({named})" if len(own) > 1 else own.iloc[0]
        parts.append(f"{size}{'' if parts else after} {where}".strip())
    return f"{before}{listing(parts, most=FEW)}."


def _is_money(decision: DecisionSettings) -> bool:
    table = SCHEMA.tables.get(decision.table or "")
    return table is not None and getattr(table.columns.get(decision.column or "value"), "unit", "") == "money"


def _place(labels: pd.Series) -> str:
    """Such as "in north for flat". A number other than a year follows its column, as in "district 2"."""
    return " ".join(
        f"{'for' if key in NO_PLACES else 'in'} {f'{key} ' if x[0].isdigit() and key != 'period' else ''}{x}"
        for key, x in labels.items()
        if x
    )
