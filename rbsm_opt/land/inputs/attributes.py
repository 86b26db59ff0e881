"""From the section `[attributes]` to what each occupant and each unit adds to them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rbsm_opt.errors import suggestion
from rbsm_opt.land.inputs.data import Array, Attributes
from rbsm_opt.tables import column_key
from rbsm_opt.tables.schema import DeclaredSettings

if TYPE_CHECKING:
    from rbsm_opt.land.inputs.reading import Reader


def read_attributes(reader: Reader, residents: Array) -> Attributes:
    """`residents` are each cluster's agents and stayers."""
    rules, section = reader.settings["attributes"], reader.settings.section("attributes")
    for m, name in enumerate(rules):
        for table in filter(None, map(reader.tables.get, ("zones", "types", "options"))):
            if name in table:
                raise section.error(name, f"'{name}' is also a column of {table.name}. Rename one.")
        if column_key(name) in map(column_key, list(rules)[:m]):
            raise section.error(name, f"'{name}' is spelt almost like another attribute. Rename one.")
    names, n = pd.Index(list(rules), name="attribute", dtype=str), len(rules)
    of_agents, of_options = np.zeros((len(reader.agents), 2, n)), np.zeros((*reader.shape, 2, n))
    tastes, typical = np.zeros((len(reader.agents), n)), np.zeros(n)
    for m, (name, rule) in enumerate(rules.items()):
        tastes[:, m], is_mean = reader.tastes(name), rule["as"] == "mean"
        if rule["over"] == "supply":
            counted = reader.among(rule, "zones", "types") & reader.exists
            of_options[..., 0, m], of_options[..., 1, m] = (
                _of_options(reader, rule) * counted,
                counted * is_mean,
            )
            typical[m] = of_options[..., 0, m].sum() / max(counted.sum(), 1)
        else:
            counted = reader.among(rule, "agents")
            of_agents[:, 0, m] = _of_agents(reader, rule, counted)
            of_agents[:, 1, m], of_options[..., 1, m] = (
                (counted * is_mean, 0) if rule["among"] else (0, is_mean)
            )
            typical[m] = residents @ of_agents[:, 0, m] / (residents @ counted or 1.0)
    is_mean = np.array([rule["as"] == "mean" for rule in rules.values()], bool)
    of_agents, of_options = of_agents.reshape(len(tastes), 2 * n), of_options.reshape(*reader.shape, 2 * n)
    return Attributes(names, of_agents, of_options, is_mean, typical, tastes)


def _of_options(reader: Reader, rule: DeclaredSettings) -> Array:
    try:
        return reader.attribute(rule["of"], ("types", "options"))
    except LookupError as problem:
        raise rule.error("of", str(problem)) from None


def _of_agents(reader: Reader, rule: DeclaredSettings, counted: Array) -> Array:
    """Those who do not count may have a blank."""
    agents, column = reader.tables["agents"], rule["of"]
    if column not in agents:
        raise rule.error(
            "of", f"no column '{column}' in {agents.name}. {suggestion(column, agents.others('agent'))}"
        )
    values = agents.numbers(column, default=np.nan)
    return agents.numbers(column) if np.isnan(values[counted]).any() else np.where(counted, values, 0.0)
