"""From a land model's tables and settings to validated arrays."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land.data import Array, Attributes, LandData, Mask, Regulations, RentLevel
from rbsm_opt.tables import Settings, Table, column_key, covered, value_table

# Each table, with its columns of labels.
TABLES = {
    "agents": ("agent", "submarket"),
    "zones": ("zone",),
    "types": ("type", "submarket"),
    "options": ("zone", "type", "submarket"),
    "tastes": ("agent",),
    "bids": ("agent", "zone", "type"),
    "subsidies": ("agent", "zone", "type"),
    "barred": ("agent", "zone", "type"),
    "stayers": ("agent", "zone", "type"),
    "suppliers": ("supplier",),
    "costs": ("supplier", "zone", "type"),
    "construction_subsidies": ("supplier", "zone", "type"),
    "regulations": ("regulation", "zone", "weight", "sense"),
}
REQUIRED = ("agents", "zones", "types")
SETTINGS = ("mu", "lambda", "attributes", "rent_level", "reserve_rent", "economies", "anticipation")
ECONOMIES = ("scale", "scope_zone", "scope_type")
MAX_CELLS = 200_000_000  # agents x types x zones; Santiago has 315,120


class Reader:
    """Matches a model's tables by key. Attribute columns are read only where something uses them."""

    def __init__(self, tables: Mapping[str, Table], settings: Settings) -> None:
        settings.only(*SETTINGS)
        self.tables, self.settings = tables, settings
        self.agents = tables["agents"].index("agent").rename("agent")
        self.zones = tables["zones"].index("zone").rename("zone")
        self.types = tables["types"].index("type").rename("type")
        suppliers = tables["suppliers"].index("supplier") if "suppliers" in tables else pd.Index(["all"])
        self.suppliers = suppliers.rename("supplier")
        self.shape = len(self.zones), len(self.types)
        if (cells := len(self.agents) * len(self.zones) * len(self.types)) > MAX_CELLS:
            raise InputError(
                f"The model has {cells:,} combinations of agent, zone and type, and the limit is "
                f"{MAX_CELLS:,}. Merge clusters, zones or types."
            )
        self.exists = np.full(self.shape, "options" not in tables)
        if options := tables.get("options"):
            options.require("zone", "type")
            self.listed = options.positions("zone", self.zones), options.positions("type", self.types)
            options.unique("zone", "type")
            self.exists[self.listed] = True
        elif options is not None:
            raise options.error(None, "no options are listed. List them, or remove the table to allow all.")

    def read(self) -> LandData:
        agents, settings = self.tables["agents"], self.settings
        agents.require("count")
        counts = agents.numbers("count", minimum=0)
        if not counts.any():
            raise agents.error(None, "every count is 0. Give at least one cluster some agents.")
        attributes = self._endogenous_attributes()
        return LandData(
            agents=self.agents,
            zones=self.zones,
            types=self.types,
            suppliers=self.suppliers,
            mu=settings.number("mu", 1.0, above=0),
            lambda_=settings.number("lambda", 1.0, above=0),
            counts=counts,
            incomes=self._incomes(),
            exists=self.exists,
            stock=self._stock(),
            stayers=self._stayers(),
            allowed=self._allowed(),
            bids=self._values("bids", self.agents) + self._hedonic_values(attributes.names),
            subsidies=self._values("subsidies", self.agents),
            costs=self._values("costs", self.suppliers),
            construction_subsidies=self._values("construction_subsidies", self.suppliers),
            shares=self._shares(),
            economies=self._economies(),
            anticipation=settings.number("anticipation", 0.0, minimum=0, maximum=1),
            attributes=attributes,
            regulations=self._regulations(),
            reserve_rent=settings.number("reserve_rent", None),
            rent_levels=tuple(self._rent_level(rule) for rule in settings.sections("rent_level")),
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

    def _keys(self, last: pd.Index) -> dict[str, pd.Index]:
        return {"zone": self.zones, "type": self.types, last.name: last}

    def _values(self, name: str, last: pd.Index) -> Array:
        if name not in self.tables:
            return np.zeros((*self.shape, len(last)))
        return value_table(self.tables[name], self._keys(last))

    def _incomes(self) -> Array | None:
        agents = self.tables["agents"]
        return agents.numbers("income", default=np.nan) if "income" in agents else None

    def _stock(self) -> Array:
        if "options" not in self.tables:
            return np.zeros(self.shape)
        return self._on_options(self.tables["options"].numbers("stock", default=0.0, minimum=0))

    def _stayers(self) -> Array | None:
        if "stayers" not in self.tables:
            return None
        self.tables["stayers"].numbers("value", minimum=0)
        return self._values("stayers", self.agents) * self.exists[..., None]

    def _allowed(self) -> Mask:
        allowed = np.repeat(self.exists[..., None], len(self.agents), axis=2)
        if "barred" in self.tables:
            self.tables["barred"].only(*TABLES["barred"])
            allowed &= ~covered(self.tables["barred"], self._keys(self.agents))
        of_option = np.broadcast_to(self.tables["types"].labels("submarket", blank_ok=True), self.shape)
        if "options" in self.tables:
            own = self._on_options(self.tables["options"].labels("submarket", blank_ok=True), "")
            of_option = np.where(own == "", of_option, own)
        submarkets = pd.Index(pd.unique(of_option[of_option != ""]))
        of_agent = self.tables["agents"].positions("submarket", submarkets, blank_ok=True)
        if len(submarkets):
            codes = submarkets.get_indexer(pd.Index(of_option.ravel())).reshape(*self.shape, 1)
            allowed &= (codes == of_agent) | (of_agent < 0) | (codes < 0)
        return allowed

    def _tastes(self, column: str) -> Array:
        tastes = np.zeros(len(self.agents))
        if (table := self.tables.get("tastes")) is not None and column in table:
            tastes[table.positions("agent", self.agents)] = table.numbers(column)
        return tastes

    def _hedonic_values(self, endogenous: pd.Index) -> Array:
        """What each agent would pay for the exogenous attributes of each option."""
        values = np.zeros((*self.shape, len(self.agents)))
        if (table := self.tables.get("tastes")) is None:
            return values
        table.require("agent")
        table.unique("agent")
        for column in table.others("agent", *endogenous):
            try:
                values += self.attribute(column)[..., None] * self._tastes(column)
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
            rule = section.section(name)
            rule.only("of", "over", "as")
            column = rule.text("of")
            is_mean[m] = rule.text("as", choices=("mean", "total")) == "mean"
            tastes[:, m] = self._tastes(name)
            if rule.text("over", choices=("agents", "supply")) == "supply":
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
        table = self.tables.get("suppliers")
        if table is None or not any(table.labels("share", blank_ok=True)):
            return None
        shares = table.numbers("share", minimum=0)
        if abs(shares.sum() - 1) > 1e-6:
            raise table.error(None, f"the shares add up to {shares.sum():.7g}. Make them add up to 1.")
        return shares / shares.sum()

    def _economies(self) -> Array:
        section = self.settings.section("economies")
        section.only(*ECONOMIES)
        common = [section.number(name, 0.0) for name in ECONOMIES]
        if (table := self.tables.get("suppliers")) is None:
            return np.array(common)[:, None]
        table.only("supplier", "share", *ECONOMIES)
        return np.array([table.numbers(name, default=x) for name, x in zip(ECONOMIES, common, strict=True)])

    def _regulations(self) -> Regulations:
        table = self.tables.get("regulations")
        if table is None:
            table = Table.of(pd.DataFrame(columns=["regulation", "limit"]), "regulations")
        table.require("regulation", "limit")
        table.only("regulation", "zone", "limit", "weight", "sense")
        zone = table.positions("zone", self.zones, blank_ok=True)
        table.unique("regulation", "zone")
        lower = table.positions("sense", pd.Index(["max", "min"]), blank_ok=True) == 1
        limit = table.numbers("limit")

        which, columns = pd.factorize(table.labels("weight", blank_ok=True))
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
        labels = [table.labels("regulation"), table.labels("zone", blank_ok=True)]
        index = pd.MultiIndex.from_arrays(labels, names=["regulation", "zone"])
        return Regulations(index, zone, np.where(lower, -1.0, 1.0), limit, weights)

    def _rent_level(self, rule: Settings) -> RentLevel:
        def position(labels: pd.Index) -> int:
            if (label := rule.text(labels.name)) not in labels:
                raise rule.error(labels.name, f"no {labels.name} '{label}'. {suggestion(label, labels)}")
            return int(labels.get_loc(label))

        rule.only("mean", "agent", "at_units", "elasticity", "zone", "type", "rent")
        if any(key in rule for key in ("zone", "type", "rent")):
            for key in ("mean", "agent", "at_units", "elasticity"):
                if key in rule:
                    raise rule.error(key, f"'{key}' does not go with zone, type and rent. Remove either.")
            return RentLevel(rule.number("rent"), option=(position(self.zones), position(self.types)))
        agent = position(self.agents) if "agent" in rule else None
        if "at_units" in rule or "elasticity" in rule:
            curve = rule.number("at_units", above=0), rule.number("elasticity", above=0)
            return RentLevel(rule.number("mean", above=0), agent=agent, supply_curve=curve)
        return RentLevel(rule.number("mean"), agent=agent)
