"""Finding what a land model's settings name in its tables: columns of amounts, and groups of labels."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import InputError, looked_up
from rbsm_opt.land.data import Array, Mask, Reach
from rbsm_opt.land.travel import Travel
from rbsm_opt.tables import column_key
from rbsm_opt.tables.cells import is_note, matched, remedy_for
from rbsm_opt.tables.market import Inputs
from rbsm_opt.tables.schema import Grouping, Key
from rbsm_opt.tables.sections import Label, Many, Section

MONEY = "money"  # of rents, and for their period
PER_UNIT = "money per unit"
_ALL = ("agents", "zones", "types", "suppliers")
AGENT, ZONE, TYPE, SUPPLIER = (Key(f"Blank for all {table}", of=table, default=None) for table in _ALL)
Among = dict[str, Many[Label]]
AMONG = "Only those with this label, or one of these, in the column NAME count"
DEFINING = ("zones", "types", "agents")  # the tables whose columns of labels are groups
# The names of columns that tend to hold codes.
CODES = "county(fp)?|(super)?district|borough|ward|region|state(fp)?|tract|puma|zip|fips|(post|zip)?code|id"
MAX_CELLS = 200_000_000  # agents x types x zones; Santiago has 315,120


class Reader:
    """Matches a model's tables by key. Attribute columns are read only where something uses them."""

    def __init__(self, inputs: Inputs, travel: Travel) -> None:
        self.inputs, self.tables, self.settings, self.travel = inputs, inputs.tables, inputs.settings, travel
        self.agents, self.zones, self.types = map(inputs.labels, ("agents", "zones", "types"))
        self.shape = len(self.zones), len(self.types)
        if (cells := len(self.agents) * len(self.zones) * len(self.types)) > MAX_CELLS:
            cause = f"The model has {cells:,} combinations of agent, zone and type"
            raise InputError(f"{cause}, and the limit is {MAX_CELLS:,}. Merge clusters, zones or types.")
        options = inputs["options"]
        if "options" in self.tables and not len(options):
            raise options.error(None, "no options are listed. List them, or remove the table to allow all.")
        self.listed = options["zone"], options["type"]
        self.exists = self.on_options(np.ones(len(options), bool), not len(options))
        self.derived: dict[str, Array] = {}  # columns of zones that mechanisms have worked out
        self._reaches: dict[tuple[str, float], Reach] = {}
        for column in self.settings.groups:
            with looked_up(self.settings, "groups"):
                inputs.grouping(column, DEFINING, keep=True)

    def attribute(self, name: str, among: tuple[str, ...] = ("zones", "types", "options")) -> Array:
        """An exogenous attribute of every option, [zone, type]. `LookupError` says what is wrong."""
        if name in self.derived and among != ("zones",) and "zones" in among:
            return np.broadcast_to(self.derived[name][:, None], self.shape)
        self.doubt_codes(home := self.inputs.holder(name, among), name)
        values = self.tables[home].numbers(name)
        if home == "options":
            return self.on_options(values)
        return np.broadcast_to(values[:, None] if home == "zones" else values, self.shape)

    def named_attribute(self, rule: Section, key: str, *among: str) -> Array:
        """The attribute that a setting names, [zone, type]."""
        with looked_up(rule, key):
            return self.attribute(getattr(rule, key), among)

    def amounts(self, rule: Section, key: str, of: str = "agents", needed: Any = True, **rules: Any) -> Array:
        """A setting that is a number, or a column `of` a table. A blank is 0 in a row not `needed`."""
        table = self.tables[of]
        if not isinstance(value := getattr(rule, key), str):
            return np.full(len(table), float(value))
        with looked_up(rule, key):
            self.doubt_codes(self.inputs.holder(value, [of]), value)
        values = table.numbers(value, default=np.nan, **rules)
        return table.numbers(value) if (np.isnan(values) & needed).any() else np.nan_to_num(values)

    def doubt_codes(self, home: str, column: str) -> None:
        """Before a column is read as an amount, so that 2 is twice 1. For a group it is a `LookupError`."""
        if self._is_listed(column):
            raise LookupError(f"'{column}' is listed in groups, so its cells are labels and not amounts.")
        if home in DEFINING and self._seems_coded(home, column):
            cause = f"'{column}' looks like a column of codes, but is used as an amount"
            self.tables[home].doubt(None, f"{cause}. List it in groups, and give each code its own value.")

    def _is_listed(self, column: str) -> bool:
        return column_key(column) in map(column_key, self.settings.groups)

    def _seems_coded(self, home: str, column: str) -> bool:
        """Whole numbers that repeat, and are a key elsewhere, have leading zeros or are named like codes."""
        table, key = self.tables[home], column_key(column)
        values = table.lenient_numbers(column)[0]
        if not ((values % 1 == 0).all() and 2 < len(np.unique(values)) < len(values)):
            return False
        padded = any(re.fullmatch(r"0\d+", cell) for cell in table.labels(column))
        return padded or (home, key) in self.inputs.groupings or bool(re.search(f"(^|_)({CODES})$", key))

    def reach(self, measure: str, decay: float) -> Reach:
        """`LookupError` says what is wrong."""
        if (measure, decay) not in self._reaches:
            self._reaches[measure, decay] = Reach(self.travel.matrix(measure), decay)
        return self._reaches[measure, decay]

    def grouping(self, column: str, *tables: str) -> Grouping:
        """A key, or a column of labels in zones, types or agents. `LookupError` says what is wrong."""
        return self.inputs.grouping(column, tables or DEFINING)

    def holds_labels(self, column: str) -> bool:
        """Whether a column of zones or types is a group: one listed as such, of words, or of codes."""
        for home in (home for home in ("zones", "types") if column in self.tables[home]):
            are_words = bool(np.isnan(self.tables[home].lenient_numbers(column)[0]).all())
            return are_words or self._is_listed(column) or self._seems_coded(home, column)
        return False

    def zone_groups(self) -> dict[str, list[str]]:
        """The tables of totals that a result has, each with the columns that it goes by.

        There is one for each column of zones that is used or listed as a group, or whose words repeat.
        """
        words = self.inputs.frame("zones").drop(columns="zone").select_dtypes(exclude="number").nunique()
        is_split = "submarket" in self.tables["types"] and "submarket" not in self.tables["zones"]
        split = ["submarket"] if is_split else []
        return {
            "totals_by_" + re.sub(r"\W", "_", column_key(column)): [str(column), *split]
            for column, count in words.items()
            if ("zones", column_key(column)) in self.inputs.groupings
            or (2 <= count <= len(self.zones) / 2 and not is_note(str(column)))
        }

    def among(self, rule: Section, wanted: Mapping[str, list[str]], *tables: str) -> Mask:
        """The agents [agent], or the options [zone, type], that have the labels `wanted` in `among`."""
        chosen = np.ones(len(self.agents) if "agents" in tables else self.shape, bool)
        for column in wanted:
            with looked_up(rule, f"among.{column}"):
                cells = self._labels(column, tables)
            known, labels = pd.Index(pd.unique(cells[cells != ""])), np.array(wanted[column], object)
            found = matched(labels, known)
            for label in labels[found < 0]:
                raise rule.error(f"among.{column}", f"no {column} '{label}'. {remedy_for(label, known)}")
            chosen &= np.isin(cells, known[found])
        if not chosen.any():
            raise rule.error("among", "nothing has all of these labels. Leave one out.")
        return chosen

    def _labels(self, column: str, tables: tuple[str, ...]) -> Array:
        """Of each agent, or of each option. An option's own label comes before its type's or its zone's."""
        if "agents" in tables:
            return self.grouping(column, *tables).cells
        own = self.on_options(self.inputs["options"].labels(column, blank_ok=True), "")
        if column in self.inputs["options"] and not any(column in self.tables[table] for table in tables):
            return own
        group = self.grouping(column, *tables)
        return np.where(own == "", group.cells[:, None] if group.key == "zone" else group.cells, own)

    def on_options(self, values: np.ndarray, absent: object = 0) -> np.ndarray:
        grid = np.full(self.shape, absent, dtype=values.dtype)
        grid[self.listed] = values
        return grid

    def tastes(self, column: str) -> Array:
        tastes = np.zeros(len(self.agents))
        if column in (table := self.inputs["tastes"]):
            tastes[table["agent"]] = table.numbers(column)
        return tastes
