"""From the section `[attributes]` to what each occupant and each unit adds to them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

from rbsm_opt.errors import looked_up, suggestion
from rbsm_opt.land.inputs.data import Array, Attributes, Mask
from rbsm_opt.land.inputs.settings import Attribute
from rbsm_opt.land.inputs.travel import Reach
from rbsm_opt.tables import column_key
from rbsm_opt.words import names

if TYPE_CHECKING:
    from rbsm_opt.land.inputs.reading import Reader

NO_LOGARITHM = "Let other zones count, with across and a small enough decay, or remove log."


def read_attributes(reader: Reader, residents: Array, allowed: Mask) -> Attributes:
    """`residents` are each cluster's agents and stayers."""
    rules = reader.settings.attributes
    for m, name in enumerate(rules):
        for table in filter(None, map(reader.tables.get, ("zones", "types", "options"))):
            if name in table:
                raise rules[name].error(None, f"'{name}' is also a column of {table.name}. Rename one.")
        if column_key(name) in map(column_key, list(rules)[:m]):
            raise rules[name].error(None, f"'{name}' is spelt almost like another attribute. Rename one.")
    rules = {name: rule for name, rule in rules.items() if rule.over != "zones"}
    labels, n = pd.Index(list(rules), name="attribute", dtype=str), len(rules)
    of_agents, of_options = np.zeros((len(reader.agents), 2, n)), np.zeros((*reader.shape, 2, n))
    tastes, typical = np.zeros((len(reader.agents), n)), np.zeros(n)
    for m, (name, rule) in enumerate(rules.items()):
        tastes[:, m], is_mean = reader.tastes(name), rule.as_ == "mean"
        own = _own_submarket(reader, rule, tastes[:, m], allowed) if is_mean and not rule.among else None
        theirs = reader.exists if own is None else allowed[..., own].any(axis=2)
        if rule.over == "supply":
            counted = reader.among(rule, rule.among, "zones", "types") & theirs
            of_options[..., 0, m], of_options[..., 1, m] = (
                _of_options(reader, rule) * counted,
                counted * is_mean,
            )
            typical[m] = of_options[..., 0, m].sum() / max(counted.sum(), 1)
        else:
            counted = reader.among(rule, rule.among, "agents") if own is None else own
            by_agent = rule.among or allowed[theirs][:, ~counted].any()  # others' units must not count
            of_agents[:, 0, m] = _of_agents(reader, rule, counted)
            of_agents[:, 1, m], of_options[..., 1, m] = (
                (counted * is_mean, 0) if by_agent else (0, theirs * is_mean)
            )
            typical[m] = residents @ of_agents[:, 0, m] / (residents @ counted or 1.0)
    means = np.array([rule.as_ == "mean" for rule in rules.values()], bool)
    sums = of_agents.reshape(len(tastes), 2 * n), of_options.reshape(*reader.shape, 2 * n)
    reaches, is_log = (
        tuple(_reach(reader, rule) for rule in rules.values()),
        [r.log for r in rules.values()],
    )
    for m, rule in enumerate(rules.values()):
        if is_log[m] and min(of_agents[:, 0, m].min(), of_options[..., 0, m].min()) < 0:
            raise rule.error(
                "log", f"'{rule.of}' has values below 0, so there may be no logarithm. Remove log."
            )
        if reaches[m] and reader.settings.anticipation and tastes[:, m].any():
            raise rule.error(
                "across", "suppliers cannot foresee their effect on other zones. Remove anticipation."
            )
    return Attributes(labels, *sums, means, typical, tastes, reaches, np.array(is_log, bool))


def _own_submarket(reader: Reader, rule: Attribute, tastes: Array, allowed: Mask) -> Mask | None:
    """The clusters whose submarket a mean without `among` is taken over. None for the whole city.

    It is the one whose clusters value the mean, leaving aside any in which the column is all 0. A column
    that only tells the submarkets apart gives their mix, and so counts them all.
    """
    parts = reader.inputs["agents"]["submarket"]
    if len(set(parts)) == 1 and not allowed.all(axis=2).any():  # `barred` may keep them apart
        bids = allowed.reshape(-1, len(parts)).astype(np.float32)
        parts = np.where(bids.any(axis=0), connected_components(bids.T @ bids)[1], -1)
    if len(members := [parts == part for part in pd.unique(parts[parts != -1])]) < 2:
        return None
    if rule.over == "supply":
        values = [_of_options(reader, rule)[allowed[..., own].any(axis=2)] for own in members]
    else:
        _of_agents(reader, rule, np.zeros(len(parts), bool))  # which refuses an unknown column
        values = [reader.tables["agents"].numbers(rule.of, default=0.0)[own] for own in members]
    if all(not some.any() or (some == 1).all() for some in values):
        return None
    having = [own for own, some in zip(members, values, strict=True) if some.any()]
    chosen = [own for own in having if tastes[own].any() or not tastes.any()]
    if len(chosen) != 1:
        raise rule.error(
            None,
            f"{names([reader.agents[own][0] for own in members])} are in separate submarkets, so it is "
            'unclear whose mean this is. Say who counts, as in among = { submarket = "homes" }, or with a '
            "list of several.",
        )
    return chosen[0]


@np.errstate(divide="ignore", invalid="ignore")
def spread_column(reader: Reader, rule: Attribute) -> Array:
    """An attribute over zones, [zone]. It depends on no unknown, and so is one more column of zones."""
    with looked_up(rule, "of"):
        values = reader.attribute(rule.of, ("zones",))[:, 0]
    counted, reach = reader.among(rule, rule.among, "zones")[:, 0].astype(float), _reach(reader, rule)
    typical, values, log_factor = values @ counted / counted.sum(), values * counted, np.zeros(len(values))
    if reach is not None:
        values, counted, log_factor = reach.spread(values), reach.spread(counted), reach.log_largest
    if rule.as_ == "mean":
        values, log_factor = np.where(counted > 0, values / counted, typical), 0 * log_factor
    if rule.log and (values <= 0).any():
        raise rule.error("log", f"this is not above 0 in {names(reader.zones[values <= 0])}. {NO_LOGARITHM}")
    return np.log(values) + log_factor if rule.log else values * np.exp(log_factor)


def _reach(reader: Reader, rule: Attribute) -> Reach | None:
    if rule.across is None:
        if "decay" in rule:
            raise rule.error("decay", "decay needs something to decay with. Add across, or remove decay.")
        return None
    with looked_up(rule, "across"):
        return reader.reach(rule.across, rule.required("decay"))


def _of_options(reader: Reader, rule: Attribute) -> Array:
    with looked_up(rule, "of"):
        return reader.attribute(rule.of, ("types", "options"))


def _of_agents(reader: Reader, rule: Attribute, counted: Array) -> Array:
    """Those who do not count may have a blank."""
    agents, column = reader.tables["agents"], rule.of
    if column not in agents:
        raise rule.error(
            "of", f"no column '{column}' in {agents.name}. {suggestion(column, agents.others('agent'))}"
        )
    with looked_up(rule, "of"):
        reader.doubt_codes("agents", column)
    values = agents.numbers(column, default=np.nan)
    return agents.numbers(column) if np.isnan(values[counted]).any() else np.where(counted, values, 0.0)
