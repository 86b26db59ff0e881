"""What each verb does to a table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import suggestion
from rbsm_opt.studies.changes.change import KEYS, Change
from rbsm_opt.tables import column_key
from rbsm_opt.tables.column import as_text
from rbsm_opt.tables.names import quoted


def _require_labels(change: Change, key: str | None, wanted: Iterable[str], known: Iterable[str]) -> None:
    known = list(dict.fromkeys(known))
    for label in wanted:
        if label not in known:
            raise change.source.error(
                "where",
                f"no {key or 'column'} {quoted(label)} in '{change.table}'. {suggestion(label, known)}",
            )


def selected(change: Change, table: pd.DataFrame) -> np.ndarray:
    chosen, columns = np.ones(len(table), bool), {column_key(name): name for name in table}
    _require_labels(change, None, change.where, columns)
    for key, wanted in change.where.items():
        cells = table[columns[key]].map(as_text)
        _require_labels(change, key, wanted, cells)
        chosen &= cells.isin(wanted).to_numpy()
    if not chosen.any():
        raise change.source.error("where", f"no row of '{change.table}' matches. Select other rows.")
    return chosen


def with_defaults(table: pd.DataFrame, defaults: Mapping[str, Any]) -> pd.DataFrame:
    spelling = {column_key(name): name for name in table}
    for key, default in defaults.items():
        name = spelling.get(key, key)
        table = table.assign(**{name: table[name].fillna(default) if name in table else default})
    return table


def with_values(change: Change, table: pd.DataFrame, chosen: np.ndarray) -> pd.DataFrame:
    columns = {column_key(name): name for name in table}
    if (column := columns.get(column_key(change.column))) is None:
        cause = f"no column {quoted(change.column)} in" if "column" in change.source else "name a 'column' of"
        remedy = suggestion(change.column, [name for name in table if name not in KEYS])
        raise change.source.error("column", f"{cause} '{change.table}'. {remedy}")
    old = pd.to_numeric(table[column][chosen], errors="coerce").to_numpy(float)
    if change.verb != "set" and np.isnan(old).any():
        raise change.source.error(
            change.verb, f"'{column}' in '{change.table}' has blanks or text here. Use 'set'."
        )
    cells = table[column].to_numpy(object, copy=True)
    cells[chosen] = change.applied(old)
    return table.assign(**{column: pd.Series(cells, table.index).infer_objects()})


def with_cells(change: Change, table: pd.DataFrame, labels: Mapping[str, list[str]]) -> pd.DataFrame:
    """In a value table a change applies to the sum in each selected cell, whichever rows cover it."""
    keys = list(labels)
    _require_labels(change, None, change.where, keys)
    for key, wanted in change.where.items():
        _require_labels(change, key, wanted, labels[key])
    if column_key(change.column) != "value":
        raise change.source.error("column", f"'{change.table}' has only the column 'value'. Remove this.")
    if isinstance(change.value, str):
        raise change.source.error("set", "set must be a number, without quotes.")
    table = table.rename(columns=column_key).reindex(columns=[*keys, "value"], fill_value="")
    if change.verb != "add" or change.table == "values":
        # In `values` a pair without a row cannot trade, and adding to it must not open it.
        split = keys if change.verb == "add" else change.where
        table = _spelt_out(table, {key: labels[key] for key in split}, keys)
        chosen = np.ones(len(table), bool)
        for key, wanted in change.where.items():
            chosen &= table[key].isin(wanted).to_numpy()
        if change.verb != "set":
            if not chosen.any():
                raise change.source.error(change.verb, f"'{change.table}' has no values here. Use 'set'.")
            return with_values(change, table, chosen)
        table = table[~chosen]
    cells = pd.MultiIndex.from_product([change.where.get(key, [""]) for key in keys], names=keys)
    return _spelt_out(pd.concat([table, cells.to_frame(index=False).assign(value=change.value)]), {}, keys)


def _spelt_out(table: pd.DataFrame, labels: Mapping[str, list[str]], keys: list[str]) -> pd.DataFrame:
    """The same value table, with a row for each of these labels in place of a blank, and no key twice."""
    for key, every in labels.items():
        lists = pd.Series([[label] if label else every for label in table[key]], table.index, object)
        table = table.assign(**{key: lists}).explode(key, ignore_index=True)
    return table.groupby(keys, sort=False, as_index=False).sum()


def with_rows(change: Change, table: pd.DataFrame | None) -> pd.DataFrame:
    """Rows with known keys overwrite the cells that they fill, and the others are added.

    A table whose rows have no keys of their own, such as incomes, is replaced.
    """
    rows: pd.DataFrame = change.value
    if table is None:
        return rows
    columns = {column_key(name): name for name in table}
    rows = rows.rename(columns=lambda name: columns.get(column_key(name), name))
    keys = [name for name in dict.fromkeys([*table, *rows]) if name in KEYS]
    if not keys or "cost" in columns:  # a rental category has a row for each step of its costs
        return rows
    if change.table in ("agents", "zones", "types", "options"):  # where a blank key does not mean "all"
        for key in sorted(set(keys) - set(rows)):
            raise change.source.error(None, f"the rows have no column '{key}'. Add it.")
    for name in rows.columns.difference([*table, *keys]):  # a misspelt attribute would change nothing
        raise change.source.error(
            None, f"no column {quoted(name)} in '{change.table}'. {suggestion(name, table.columns)}"
        )
    old, new = (
        frame.assign(**{key: "" for key in keys if key not in frame}).set_index(keys).astype(object)
        for frame in (table, rows)
    )
    for key in new.index[new.index.duplicated()]:
        raise change.source.error(None, f"two of the rows are for {key!r}. Remove one.")
    if old.index.has_duplicates:  # only `barred` may repeat a row
        old = old[~old.index.duplicated()]
    order = old.index.append(new.index.difference(old.index, sort=False))
    new = new.reindex(index=order, columns=old.columns)
    return new.mask(new.isna() | (new == ""), old.reindex(order)).infer_objects().reset_index()
