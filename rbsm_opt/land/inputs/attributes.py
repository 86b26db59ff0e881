"""From the section `[attributes]` to what each occupant and each unit adds to them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from rbsm_opt.errors import looked_up, suggestion
from rbsm_opt.land.inputs.data import Array, Attributes
from rbsm_opt.land.inputs.travel import Reach
from rbsm_opt.tables import column_key
from rbsm_opt.tables.schema import DeclaredSettings
from rbsm_opt.words import names

if TYPE_CHECKING:
    from rbsm_opt.land.inputs.reading import Reader

NO_LOGARITHM = "Let other zones count, with across and a small enough decay, or remove log."


def read_attributes(reader: Reader, residents: Array) -> Attributes:
    """`residents` are each cluster's agents and stayers."""
    rules, section = reader.settings["attributes"], reader.settings.section("attributes")
    for m, name in enumerate(rules):
        for table in filter(None, map(reader.tables.get, ("zones", "types", "options"))):
            if name in table:
                raise section.error(name, f"'{name}' is also a column of {table.name}. Rename one.")
        if column_key(name) in map(column_key, list(rules)[:m]):
            raise section.error(name, f"'{name}' is spelt almost like another attribute. Rename one.")
    rules = {name: rule for name, rule in rules.items() if rule["over"] != "zones"}
    labels, n = pd.Index(list(rules), name="attribute", dtype=str), len(rules)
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
    sums = of_agents.reshape(len(tastes), 2 * n), of_options.reshape(*reader.shape, 2 * n)
    reaches, is_log = (
        tuple(_reach(reader, rule) for rule in rules.values()),
        [r["log"] for r in rules.values()],
    )
    for m, rule in enumerate(rules.values()):
        if is_log[m] and min(of_agents[:, 0, m].min(), of_options[..., 0, m].min()) < 0:
            raise rule.error(
                "log", f"'{rule['of']}' has values below 0, so there may be no logarithm. Remove log."
            )
        if reaches[m] and reader.settings["anticipation"] and tastes[:, m].any():
            raise rule.error(
                "across", "suppliers cannot foresee their effect on other zones. Remove anticipation."
            )
    return Attributes(labels, *sums, is_mean, typical, tastes, reaches, np.array(is_log, bool))


@np.errstate(divide="ignore", invalid="ignore")
def spread_column(reader: Reader, rule: DeclaredSettings) -> Array:
    """An attribute over zones, [zone]. It depends on no unknown, and so is one more column of zones."""
    with looked_up(rule, "of"):
        values = reader.attribute(rule["of"], ("zones",))[:, 0]
    counted, reach = reader.among(rule, "zones")[:, 0].astype(float), _reach(reader, rule)
    typical, values, log_factor = values @ counted / counted.sum(), values * counted, np.zeros(len(values))
    if reach is not None:
        values, counted, log_factor = reach.spread(values), reach.spread(counted), reach.log_largest
    if rule["as"] == "mean":
        values, log_factor = np.where(counted > 0, values / counted, typical), 0 * log_factor
    if rule["log"] and (values <= 0).any():
        raise rule.error("log", f"this is not above 0 in {names(reader.zones[values <= 0])}. {NO_LOGARITHM}")
    return np.log(values) + log_factor if rule["log"] else values * np.exp(log_factor)


def _reach(reader: Reader, rule: DeclaredSettings) -> Reach | None:
    if rule["across"] is None:
        if "decay" in rule:
            raise rule.error("decay", "decay needs something to decay with. Add across, or remove decay.")
        return None
    with looked_up(rule, "across"):
        return reader.reach(rule["across"], rule.required("decay"))


def _of_options(reader: Reader, rule: DeclaredSettings) -> Array:
    with looked_up(rule, "of"):
        return reader.attribute(rule["of"], ("types", "options"))


def _of_agents(reader: Reader, rule: DeclaredSettings, counted: Array) -> Array:
    """Those who do not count may have a blank."""
    agents, column = reader.tables["agents"], rule["of"]
    if column not in agents:
        raise rule.error(
            "of", f"no column '{column}' in {agents.name}. {suggestion(column, agents.others('agent'))}"
        )
    with looked_up(rule, "of"):
        reader.doubt_codes("agents", column)
    values = agents.numbers(column, default=np.nan)
    return agents.numbers(column) if np.isnan(values[counted]).any() else np.where(counted, values, 0.0)
