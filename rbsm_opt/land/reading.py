"""From a land model's tables and settings to validated arrays."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from rbsm_opt.errors import looked_up, suggestion
from rbsm_opt.land.data import Array, LandData, Mask, Regulations, RentLevel
from rbsm_opt.land.mechanisms import BUILT_IN
from rbsm_opt.land.mechanisms.base import Mechanism
from rbsm_opt.land.reader import Reader
from rbsm_opt.land.schema import RentLevelSettings
from rbsm_opt.tables.cells import matched
from rbsm_opt.tables.sections import Section


def read_data(reader: Reader, own: Sequence[Mechanism]) -> LandData:
    """`own` are the user's mechanisms."""
    inputs, settings, agents = reader.inputs, reader.settings, reader.inputs["agents"]
    if not agents["count"].any():
        raise agents.error(None, "every count is 0. Give at least one cluster some agents.")
    exists = reader.exists[..., None]
    data = LandData(
        agents=reader.agents,
        zones=reader.zones,
        types=reader.types,
        suppliers=inputs.labels("suppliers"),
        mu=settings.mu,
        lambda_=settings.lambda_,
        counts=agents["count"],
        incomes=agents["income"] if "income" in agents else None,  # noqa: SIM401
        exists=reader.exists,
        stock=reader.on_options(inputs["options"]["stock"]),
        stayers=inputs["stayers"].values() * exists if "stayers" in reader.tables else None,
        allowed=_allowed(reader),
        bids=inputs["bids"].values(),
        subsidies=inputs["subsidies"].values(),
        costs=inputs["costs"].values(needed=exists if "costs" in reader.tables else None),
        construction_subsidies=inputs["construction_subsidies"].values(),
        free_entry=_free_entry(reader),
        sizes=1.0 * reader.exists,
        years=settings.supply.years,
        shares=_shares(reader),
        regulations=_regulations(reader),
        rent_levels=tuple(_rent_level(reader, rule) for rule in settings.rent_level),
    )
    for mechanism in BUILT_IN:
        data = mechanism.read(reader, data)
    # These come last, since they may name columns that a mechanism has derived.
    bids = data.bids + _hedonic_values(reader, data.attributes.names)
    return data.including(*own, bids=bids, sizes=_sizes(reader))


def _allowed(reader: Reader) -> Mask:
    allowed = reader.exists[..., None] & ~reader.inputs["barred"].covered()
    own = reader.on_options(reader.inputs["options"]["submarket"], "")
    of_option = np.where(own == "", reader.inputs["types"]["submarket"], own)
    if (of_option != "").any() or "submarket" in reader.tables["agents"]:
        submarkets = pd.Index(pd.unique(of_option[of_option != ""]))
        of_agent = reader.tables["agents"].positions("submarket", submarkets, blank_ok=True)
        codes = matched(of_option.ravel(), submarkets).reshape(*reader.shape, 1)
        allowed &= (codes == of_agent) | (of_agent < 0) | (codes < 0)
    return allowed


def _hedonic_values(reader: Reader, endogenous: pd.Index) -> Array:
    """What each agent would pay for the exogenous attributes of each option."""
    table, values = reader.inputs["tastes"], np.zeros((*reader.shape, len(reader.agents)))
    for column in table.others("agent", *endogenous):
        try:
            values += reader.attribute(column)[..., None] * reader.tastes(column)
        except LookupError as problem:
            hint = suggestion(column, endogenous)
            nearest = f" Among the endogenous attributes: {hint}" if hint.startswith("Did") else ""
            raise table.error(None, f"{problem}{nearest}") from None
    return values


def _free_entry(reader: Reader) -> bool:
    settings, supply, suppliers = reader.settings, reader.settings.supply, reader.inputs["suppliers"]
    if "years" in supply and "entry" not in supply:
        raise supply.error("years", 'only free entry takes time. Add entry = "free", or remove years.')
    if supply.entry == "needed":
        return False
    if settings.rent_level:
        raise settings.error("rent_level", "under free entry the supply curve sets rents. Remove this.")
    if not np.isnan(suppliers["share"]).all():
        raise suppliers.error(None, "under free entry each builds whatever pays. Remove the column 'share'.")
    return True


def _sizes(reader: Reader) -> Array:
    supply = reader.settings.supply
    with looked_up(supply, "size"):
        sizes = np.ones(reader.shape) if supply.size is None else reader.attribute(supply.size)
    for z, v in np.argwhere(reader.exists & (sizes < 0)):
        place = f"'{reader.types[v]}' in '{reader.zones[z]}'"
        raise supply.error("size", f"'{supply.size}' is {sizes[z, v]:g} for {place}. Make it 0 or more.")
    return sizes * reader.exists * (supply.years if supply.entry == "free" else 1.0)


def _shares(reader: Reader) -> Array | None:
    table = reader.inputs["suppliers"]
    if np.isnan(table["share"]).all():
        return None
    shares = table.required("share")
    if abs(shares.sum() - 1) > 1e-6:
        raise table.error(None, f"the shares add up to {shares.sum():.7g}. Make them add up to 1.")
    return shares / shares.sum()


def _regulations(reader: Reader) -> Regulations:
    table = reader.inputs["regulations"]
    zone, lower, limit = table["zone"], table["sense"] == "min", table["limit"]
    which, columns = pd.factorize(table["weight"])
    grids = np.ones((len(columns), *reader.shape))
    for w, column in enumerate(columns):
        with looked_up(table, int(np.argmax(which == w))):
            grids[w] = reader.attribute(column, ("types", "options")) if column else 1.0
    for row in np.flatnonzero((limit < 0) & np.all(grids >= 0, axis=(1, 2))[which]):
        raise table.error(int(row), f"the limit is {limit[row]:g}. Give a limit of 0 or more.")

    covers = np.ones(((zone < 0).sum(), len(reader.zones)), bool)
    for name, group in table.groups.items():
        named = table[name][zone < 0, None]
        covers &= (named < 0) | (named == group.codes)
    joint, members = np.nonzero(covers)
    rows = np.append(np.flatnonzero(zone >= 0), np.flatnonzero(zone < 0)[joint])
    zones = np.append(zone[zone >= 0], members)
    values = grids[which[rows], zones] * reader.exists[zones]
    entry, types = np.nonzero(values)
    places = rows[entry], zones[entry] * len(reader.types) + types
    weights = sparse.csr_array((values[entry, types], places), (len(table), reader.exists.size))
    alone = (np.bincount(rows, minlength=len(table)) == 1)[rows] & (len(reader.zones) > 1)  # a group of one
    zone[rows[alone]] = zones[alone]
    index = table.multi_index("regulation", "zone", *table.groups)
    return Regulations(index, zone, np.where(lower, -1.0, 1.0), limit, weights)


def _rent_level(reader: Reader, rule: RentLevelSettings) -> RentLevel:
    if (keys := rule.model_fields_set) & {"zone", "type", "rent"}:
        for key in sorted(keys - {"zone", "type", "rent"}):
            raise rule.error(key, f"'{key}' does not go with zone, type and rent. Remove either.")
        option = _position(rule, "zone", reader.zones), _position(rule, "type", reader.types)
        return RentLevel(rule.required("rent"), option=option)
    mean, agent = rule.required("mean"), _position(rule, "agent", reader.agents) if rule.agent else None
    if not keys & {"at_units", "elasticity"}:
        return RentLevel(mean, agent=agent)
    if mean <= 0:
        raise rule.error("mean", f"mean is {mean:g}. It must be above 0.")
    return RentLevel(mean, agent=agent, supply_curve=(rule.required("at_units"), rule.required("elasticity")))


def _position(rule: Section, key: str, known: pd.Index) -> int:
    if (label := rule.required(key)) not in known:
        raise rule.error(key, f"no {key} '{label}'. {suggestion(label, known)}")
    return known.tolist().index(label)
