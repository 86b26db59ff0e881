"""From a land model's tables and settings to validated arrays."""

import numpy as np
import pandas as pd
from scipy import sparse

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land.inputs.data import Array, Attributes, LandData, Mask, Regulations, RentLevel
from rbsm_opt.land.inputs.schema import ECONOMIES
from rbsm_opt.tables import column_key
from rbsm_opt.tables.inputs import Inputs
from rbsm_opt.tables.schema import DeclaredSettings

MAX_CELLS = 200_000_000  # agents x types x zones; Santiago has 315,120


class Reader:
    """Matches a model's tables by key. Attribute columns are read only where something uses them."""

    def __init__(self, inputs: Inputs) -> None:
        self.inputs, self.tables, self.settings = inputs, inputs.tables, inputs.settings
        self.agents, self.zones, self.types = map(inputs.labels, ("agents", "zones", "types"))
        self.shape = len(self.zones), len(self.types)
        if (cells := len(self.agents) * len(self.zones) * len(self.types)) > MAX_CELLS:
            raise InputError(
                f"The model has {cells:,} combinations of agent, zone and type, and the limit is "
                f"{MAX_CELLS:,}. Merge clusters, zones or types."
            )
        options = inputs["options"]
        if "options" in self.tables and not len(options):
            raise options.error(None, "no options are listed. List them, or remove the table to allow all.")
        self.listed = options["zone"], options["type"]
        self.exists = self._on_options(np.ones(len(options), bool), not len(options))

    def read(self) -> LandData:
        inputs, settings, agents = self.inputs, self.settings, self.inputs["agents"]
        if not agents["count"].any():
            raise agents.error(None, "every count is 0. Give at least one cluster some agents.")
        attributes = self._endogenous_attributes()
        return LandData(
            agents=self.agents,
            zones=self.zones,
            types=self.types,
            suppliers=inputs.labels("suppliers"),
            mu=settings["mu"],
            lambda_=settings["lambda"],
            counts=agents["count"],
            incomes=agents["income"] if "income" in agents else None,  # noqa: SIM401
            exists=self.exists,
            stock=self._on_options(inputs["options"]["stock"]),
            stayers=inputs["stayers"].values() * self.exists[..., None] if "stayers" in self.tables else None,
            allowed=self._allowed(),
            bids=inputs["bids"].values() + self._hedonic_values(attributes.names),
            subsidies=inputs["subsidies"].values(),
            costs=inputs["costs"].values(needed=self.exists[..., None] if "costs" in self.tables else None),
            construction_subsidies=inputs["construction_subsidies"].values(),
            shares=self._shares(),
            economies=self._economies(),
            anticipation=settings["anticipation"],
            attributes=attributes,
            regulations=self._regulations(),
            reserve_rent=settings["reserve_rent"],
            rent_levels=tuple(map(_rent_level, settings["rent_level"])),
        )

    def attribute(self, name: str, among: tuple[str, ...] = ("zones", "types", "options")) -> Array:
        """An exogenous attribute of every option, [zone, type]. `LookupError` says what is wrong."""
        sources = {key: self.tables[key] for key in among if key in self.tables}
        found = [key for key, table in sources.items() if name in table]
        if not found:
            known = [column for table in sources.values() for column in table.others("zone", "type")]
            files = " or ".join(table.name for table in sources.values())
            raise LookupError(f"no column '{name}' in {files}. {suggestion(name, known)}")
        if len(found) > 1:
            files = " and ".join(sources[key].name for key in found)
            raise LookupError(f"'{name}' is a column of both {files}. Rename one of them.")
        values = sources[found[0]].numbers(name)
        if found == ["options"]:
            return self._on_options(values)
        return np.broadcast_to(values[:, None] if found == ["zones"] else values, self.shape)

    def _on_options(self, values: np.ndarray, absent: object = 0) -> np.ndarray:
        grid = np.full(self.shape, absent, dtype=values.dtype)
        grid[self.listed] = values
        return grid

    def _allowed(self) -> Mask:
        allowed = self.exists[..., None] & ~self.inputs["barred"].covered()
        own = self._on_options(self.inputs["options"]["submarket"], "")
        of_option = np.where(own == "", self.inputs["types"]["submarket"], own)
        submarkets = pd.Index(pd.unique(of_option[of_option != ""]))
        of_agent = self.tables["agents"].positions("submarket", submarkets, blank_ok=True)
        if len(submarkets):
            codes = submarkets.get_indexer(pd.Index(of_option.ravel())).reshape(*self.shape, 1)
            allowed &= (codes == of_agent) | (of_agent < 0) | (codes < 0)
        return allowed

    def tastes(self, column: str) -> Array:
        tastes = np.zeros(len(self.agents))
        if column in (table := self.inputs["tastes"]):
            tastes[table["agent"]] = table.numbers(column)
        return tastes

    def _hedonic_values(self, endogenous: pd.Index) -> Array:
        """What each agent would pay for the exogenous attributes of each option."""
        table, values = self.inputs["tastes"], np.zeros((*self.shape, len(self.agents)))
        for column in table.others("agent", *endogenous):
            try:
                values += self.attribute(column)[..., None] * self.tastes(column)
            except LookupError as problem:
                hint = suggestion(column, endogenous)
                nearest = f" Among the endogenous attributes: {hint}" if hint.startswith("Did") else ""
                raise table.error(None, f"{problem}{nearest}") from None
        return values

    def _endogenous_attributes(self) -> Attributes:
        section = self.settings.section("attributes")
        names = pd.Index(list(section.keys()), name="attribute", dtype=str)
        of_agents, tastes = np.zeros((2, len(self.agents), len(names)))
        of_options, is_mean = np.zeros((*self.shape, len(names))), np.zeros(len(names), bool)
        agents = self.tables["agents"]
        for m, name in enumerate(names):
            for table in filter(None, map(self.tables.get, ("zones", "types", "options"))):
                if name in table:
                    raise section.error(name, f"'{name}' is also a column of {table.name}. Rename one.")
            if column_key(name) in map(column_key, names[:m]):
                raise section.error(name, f"'{name}' is spelt almost like another attribute. Rename one.")
            rule = self.settings["attributes"][name]
            column, is_mean[m], tastes[:, m] = rule["of"], rule["as"] == "mean", self.tastes(name)
            if rule["over"] == "supply":
                try:
                    of_options[..., m] = self.attribute(column, ("types", "options"))
                except LookupError as problem:
                    raise rule.error("of", str(problem)) from None
            elif column in agents:
                of_agents[:, m] = agents.numbers(column)
            else:
                remedy = suggestion(column, agents.others("agent"))
                raise rule.error("of", f"no column '{column}' in {agents.name}. {remedy}")
        return Attributes(names, of_agents, of_options, is_mean, tastes)

    def _shares(self) -> Array | None:
        table = self.inputs["suppliers"]
        if np.isnan(table["share"]).all():
            return None
        shares = table.required("share")
        if abs(shares.sum() - 1) > 1e-6:
            raise table.error(None, f"the shares add up to {shares.sum():.7g}. Make them add up to 1.")
        return shares / shares.sum()

    def _economies(self) -> Array:
        common = np.array([[self.settings["economies"][name]] for name in ECONOMIES])
        own = np.array([self.inputs["suppliers"][name] for name in ECONOMIES])
        return np.where(np.isnan(own), common, own) if own.size else common

    def _regulations(self) -> Regulations:
        table = self.inputs["regulations"]
        zone, lower, limit = table["zone"], table["sense"] == "min", table["limit"]
        which, columns = pd.factorize(table["weight"])
        grids = np.ones((len(columns), *self.shape))
        for w, column in enumerate(columns):
            try:
                grids[w] = self.attribute(column, ("types", "options")) if column else 1.0
            except LookupError as problem:
                raise table.error(int(np.argmax(which == w)), str(problem)) from None
        for row in np.flatnonzero((limit < 0) & np.all(grids >= 0, axis=(1, 2))[which]):
            raise table.error(int(row), f"the limit is {limit[row]:g}. Give a limit of 0 or more.")

        local, wide, n_zones = np.flatnonzero(zone >= 0), np.flatnonzero(zone < 0), len(self.zones)
        rows = np.concatenate([local, wide.repeat(n_zones)])
        zones = np.concatenate([zone[local], np.tile(np.arange(n_zones), len(wide))])
        values = grids[which[rows], zones] * self.exists[zones]
        entry, types = np.nonzero(values)
        weights = sparse.csr_array(
            (values[entry, types], (rows[entry], zones[entry] * len(self.types) + types)),
            shape=(len(table), self.exists.size),
        )
        labels = [table["regulation"], np.append(self.zones.to_numpy(object), "")[zone]]
        index = pd.MultiIndex.from_arrays(labels, names=["regulation", "zone"])
        return Regulations(index, zone, np.where(lower, -1.0, 1.0), limit, weights)


def _rent_level(rule: DeclaredSettings) -> RentLevel:
    if any(key in rule for key in ("zone", "type", "rent")):
        for key in rule.without("zone", "type", "rent"):
            raise rule.error(key, f"'{key}' does not go with zone, type and rent. Remove either.")
        return RentLevel(rule.required("rent"), option=(rule.required("zone"), rule.required("type")))
    if "at_units" in rule or "elasticity" in rule:
        curve = rule.required("at_units"), rule.required("elasticity")
        return RentLevel(rule.number("mean", above=0), agent=rule["agent"], supply_curve=curve)
    return RentLevel(rule.required("mean"), agent=rule["agent"])
