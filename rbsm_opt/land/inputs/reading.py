"""From a land model's tables and settings to validated arrays."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy import sparse

from rbsm_opt.errors import InputError, looked_up, suggestion
from rbsm_opt.land.inputs import settings as given
from rbsm_opt.land.inputs.attributes import read_attributes, spread_column
from rbsm_opt.land.inputs.data import Array, Budget, LandData, Mask, Regulations, RentLevel
from rbsm_opt.land.inputs.schema import ECONOMIES
from rbsm_opt.land.inputs.travel import Reach, Travel
from rbsm_opt.tables import column_key
from rbsm_opt.tables.cells import is_note, matched, remedy_for
from rbsm_opt.tables.market import Inputs
from rbsm_opt.tables.schema import Grouping
from rbsm_opt.tables.sections import Section
from rbsm_opt.words import names

DEFINING = ("zones", "types", "agents")  # the tables whose columns of labels are groups
CODES = re.compile(  # the names of columns that tend to hold them
    r"(^|_)(county(fp)?|(super)?district|borough|ward|region|state(fp)?|tract|puma|zip|fips|(post|zip)?code|id)$"
)
MAX_CELLS = 200_000_000  # agents x types x zones; Santiago has 315,120


class Reader:
    """Matches a model's tables by key. Attribute columns are read only where something uses them."""

    def __init__(self, inputs: Inputs, travel: Travel) -> None:
        self.travel = travel
        self.inputs, self.tables = inputs, inputs.tables
        self.settings: given.LandSettings = inputs.settings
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
        self._reaches: dict[tuple[str, float], Reach] = {}
        for column in self.settings.groups:
            with looked_up(self.settings, "groups"):
                inputs.grouping(column, DEFINING, keep=True)

    def read(self) -> LandData:
        inputs, settings, agents = self.inputs, self.settings, self.inputs["agents"]
        if not agents["count"].any():
            raise agents.error(None, "every count is 0. Give at least one cluster some agents.")
        stayers = inputs["stayers"].values() * self.exists[..., None] if "stayers" in self.tables else None
        residents, allowed = (
            agents["count"] + (0 if stayers is None else stayers.sum(axis=(0, 1))),
            self._allowed(),
        )
        attributes = read_attributes(self, residents, allowed)
        return LandData(
            agents=self.agents,
            zones=self.zones,
            types=self.types,
            suppliers=inputs.labels("suppliers"),
            mu=settings.mu,
            lambda_=settings.lambda_,
            counts=agents["count"],
            incomes=agents["income"] if "income" in agents else None,  # noqa: SIM401
            exists=self.exists,
            stock=self._on_options(inputs["options"]["stock"]),
            stayers=stayers,
            allowed=allowed,
            bids=inputs["bids"].values() + self._hedonic_values(attributes.names),
            subsidies=inputs["subsidies"].values(),
            costs=inputs["costs"].values(needed=self.exists[..., None] if "costs" in self.tables else None),
            construction_subsidies=inputs["construction_subsidies"].values(),
            free_entry=self._free_entry(),
            sizes=self._sizes(),
            shares=self._shares(),
            economies=self._economies(),
            anticipation=settings.anticipation,
            attributes=attributes,
            regulations=self._regulations(),
            reserve_rent=settings.reserve_rent,
            reserves=self._reserves(),
            budget=self._budget(),
            rent_levels=tuple(map(self._rent_level, settings.rent_level)),
        )

    def attribute(self, name: str, among: tuple[str, ...] = ("zones", "types", "options")) -> Array:
        """An exogenous attribute of every option, [zone, type]. `LookupError` says what is wrong."""
        rule = self.settings.attributes.get(name)
        if rule is not None and rule.over == "zones" and among != ("zones",) and "zones" in among:
            return np.broadcast_to(spread_column(self, rule)[:, None], self.shape)
        sources = {key: self.tables[key] for key in among if key in self.tables}
        found = [key for key, table in sources.items() if name in table]
        if not found:
            known = [column for table in sources.values() for column in table.others("zone", "type")]
            files = " or ".join(table.name for table in sources.values())
            raise LookupError(f"no column '{name}' in {files}. {suggestion(name, known)}")
        if len(found) > 1:
            files = " and ".join(sources[key].name for key in found)
            raise LookupError(f"'{name}' is a column of both {files}. Rename one of them.")
        self.doubt_codes(found[0], name)
        values = sources[found[0]].numbers(name)
        if found == ["options"]:
            return self._on_options(values)
        return np.broadcast_to(values[:, None] if found == ["zones"] else values, self.shape)

    def doubt_codes(self, table: str, column: str) -> None:
        """Before a column is read as an amount, so that 2 is twice 1. For a group it is a `LookupError`."""
        if self._is_listed(column):
            raise LookupError(f"'{column}' is listed in groups, so its cells are labels and not amounts.")
        if table in DEFINING and self._seems_coded(table, column):
            cause = f"'{column}' looks like a column of codes, but is used as an amount"
            self.tables[table].doubt(
                None, f"{cause}. List it in groups, and give each code a value of its own."
            )

    def _is_listed(self, column: str) -> bool:
        return column_key(column) in map(column_key, self.settings.groups)

    def _seems_coded(self, name: str, column: str) -> bool:
        """Whole numbers that repeat, and are a key elsewhere, have leading zeros or are named like codes."""
        table, key = self.tables[name], column_key(column)
        values = table.lenient_numbers(column)[0]
        if not ((values % 1 == 0).all() and 2 < len(np.unique(values)) < len(values)):
            return False
        padded = any(re.fullmatch(r"0\d+", cell) for cell in table.labels(column))
        return padded or (name, key) in self.inputs.groupings or bool(CODES.search(key))

    def reach(self, measure: str, decay: float) -> Reach:
        """`LookupError` says what is wrong."""
        if (measure, decay) not in self._reaches:
            known = [reach.travel for (other, _), reach in self._reaches.items() if other == measure]
            self._reaches[measure, decay] = Reach(known[0] if known else self.travel.matrix(measure), decay)
        return self._reaches[measure, decay]

    def grouping(self, column: str, *tables: str) -> Grouping:
        """A key, or a column of labels in zones, types or agents. `LookupError` says what is wrong."""
        return self.inputs.grouping(column, tables or DEFINING)

    def holds_labels(self, column: str) -> bool:
        """Whether a column of zones or types is a group: one listed as such, of words, or of codes."""
        for name in ("zones", "types"):
            if column in (table := self.tables[name]):
                values = table.lenient_numbers(column)[0]
                return (
                    self._is_listed(column) or bool(np.isnan(values).all()) or self._seems_coded(name, column)
                )
        return False

    def zone_groups(self) -> dict[str, list[str]]:
        """The tables of totals that a result has, each with the columns that it goes by.

        There is one for each column of zones that is used or listed as a group, or whose words repeat.
        """
        words = self.inputs.frame("zones").select_dtypes(exclude=["number", "bool"]).nunique()
        split = ["submarket"] * (
            "submarket" in self.tables["types"] and "submarket" not in self.tables["zones"]
        )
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
        own = self._on_options(self.inputs["options"].labels(column, blank_ok=True), "")
        if column in self.inputs["options"] and not any(column in self.tables[table] for table in tables):
            return own
        group = self.grouping(column, *tables)
        return np.where(own == "", group.cells[:, None] if group.key == "zone" else group.cells, own)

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
        for name, rule in self.settings.attributes.items():
            if rule.over == "zones" and name not in table:  # a fault in it is not to wait for its first use
                self.attribute(name)
        return values

    def _free_entry(self) -> bool:
        supply, suppliers = self.settings.supply, self.inputs["suppliers"]
        if "years" in supply and "entry" not in supply:
            raise supply.error("years", 'only free entry takes time. Add entry = "free", or remove years.')
        if supply.entry == "needed":
            return False
        if self.settings.rent_level:
            raise self.settings.error(
                "rent_level", "under free entry the supply curve sets rents. Remove this."
            )
        if not np.isnan(suppliers["share"]).all():
            raise suppliers.error(
                None, "under free entry each builds whatever pays. Remove the column 'share'."
            )
        return True

    def _sizes(self) -> Array:
        supply = self.settings.supply
        with looked_up(supply, "size"):
            sizes = np.ones(self.shape) if supply.size is None else self.attribute(supply.size)
        for z, v in np.argwhere(self.exists & (sizes < 0)):
            place = f"'{self.types[v]}' in '{self.zones[z]}'"
            raise supply.error("size", f"'{supply.size}' is {sizes[z, v]:g} for {place}. Make it 0 or more.")
        return sizes * self.exists * (supply.years if supply.entry == "free" else 1.0)

    def _reserves(self) -> Array:
        table, common = self.inputs["reserve_rents"], self.settings.reserve_rent
        return np.where(table.covered(), table.values(), -np.inf if common is None else common)

    def _budget(self) -> Budget | None:
        rule, agents = self.settings.budget, self.inputs["agents"]
        if rule is None:
            return None
        share: Array | float | str = rule.share
        bound = self.among(rule, rule.among, "agents")
        if isinstance(share, str):
            if share not in agents:
                remedy = suggestion(share, agents.others("agent"))
                raise rule.error("share", f"no column '{share}' in {agents.name}. {remedy}")
            with looked_up(rule, "share"):
                self.doubt_codes("agents", share)
            share = agents.numbers(share, default=np.nan, minimum=0)
        limits = share * agents["income"]
        if (lacking := bound & ~(limits > 0) & (agents["count"] > 0)).any():
            cause = (
                f"a budget needs an income and a share above 0, unlike those of {names(self.agents[lacking])}"
            )
            raise rule.error(None, f"{cause}. Give them, or leave those clusters out with among.")
        return Budget(np.where(bound & (limits > 0), limits, np.inf), rule.softness)

    def _shares(self) -> Array | None:
        table = self.inputs["suppliers"]
        if np.isnan(table["share"]).all():
            return None
        shares = table.required("share")
        if abs(shares.sum() - 1) > 1e-6:
            raise table.error(None, f"the shares add up to {shares.sum():.7g}. Make them add up to 1.")
        return shares / shares.sum()

    def _economies(self) -> Array:
        common = np.array([[getattr(self.settings.economies, name)] for name in ECONOMIES])
        own = np.array([self.inputs["suppliers"][name] for name in ECONOMIES])
        for name in np.array(list(ECONOMIES))[
            common.any(axis=1) & ~np.isnan(own).any(axis=1) & bool(own.size)
        ]:
            raise self.settings.economies.error(name, "every supplier has its own. Remove one or the other.")
        return np.where(np.isnan(own), common, own) if own.size else common

    def _regulations(self) -> Regulations:
        table = self.inputs["regulations"]
        zone, lower, limit = table["zone"], table["sense"] == "min", table["limit"]
        which, columns = pd.factorize(table["weight"])
        grids = np.ones((len(columns), *self.shape))
        for w, column in enumerate(columns):
            with looked_up(table, int(np.argmax(which == w))):
                grids[w] = self.attribute(column, ("types", "options")) if column else 1.0
        for row in np.flatnonzero((limit < 0) & np.all(grids >= 0, axis=(1, 2))[which]):
            raise table.error(int(row), f"the limit is {limit[row]:g}. Give a limit of 0 or more.")

        covers = np.ones(((zone < 0).sum(), len(self.zones)), bool)
        for name, group in table.groups.items():
            named = table[name][zone < 0, None]
            covers &= (named < 0) | (named == group.codes)
        joint, members = np.nonzero(covers)
        rows = np.append(np.flatnonzero(zone >= 0), np.flatnonzero(zone < 0)[joint])
        zones = np.append(zone[zone >= 0], members)
        values = grids[which[rows], zones] * self.exists[zones]
        entry, types = np.nonzero(values)
        weights = sparse.csr_array(
            (values[entry, types], (rows[entry], zones[entry] * len(self.types) + types)),
            shape=(len(table), self.exists.size),
        )
        areas = {"zone": self.zones, **{name: group.labels for name, group in table.groups.items()}}
        labels = [np.append(known.to_numpy(object), "")[table[name]] for name, known in areas.items()]
        names = ["regulation", *(known.name for known in areas.values())]
        index = pd.MultiIndex.from_arrays([table["regulation"], *labels], names=names)
        alone = (np.bincount(rows, minlength=len(table)) == 1)[rows] & (len(self.zones) > 1)  # a group of one
        zone = zone.copy()
        zone[rows[alone]] = zones[alone]
        return Regulations(index, zone, np.where(lower, -1.0, 1.0), limit, weights)

    def _rent_level(self, rule: given.RentLevel) -> RentLevel:
        if (keys := rule.model_fields_set) & {"zone", "type", "rent"}:
            for key in sorted(keys - {"zone", "type", "rent"}):
                raise rule.error(key, f"'{key}' does not go with zone, type and rent. Remove either.")
            option = _position(rule, "zone", self.zones), _position(rule, "type", self.types)
            return RentLevel(rule.required("rent"), option=option)
        mean, agent = rule.required("mean"), _position(rule, "agent", self.agents) if rule.agent else None
        if not keys & {"at_units", "elasticity"}:
            return RentLevel(mean, agent=agent)
        if mean <= 0:
            raise rule.error("mean", f"mean is {mean:g}. It must be above 0.")
        return RentLevel(
            mean, agent=agent, supply_curve=(rule.required("at_units"), rule.required("elasticity"))
        )


def _position(rule: Section, key: str, known: pd.Index) -> int:
    if (label := rule.required(key)) not in known:
        raise rule.error(key, f"no {key} '{label}'. {suggestion(label, known)}")
    return list(known).index(label)
