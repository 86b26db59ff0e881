"""A checked land market equilibrium, with the user's labels."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Market, Overview, Result, Run
from rbsm_opt.core.units import Units
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land.city import City, mean_by_cluster
from rbsm_opt.land.data import Array, LandData, by_agent, by_option, by_supplier, option_table
from rbsm_opt.land.measures import rent_burden, submarkets_of, surplus, totals, unit_costs, welfare
from rbsm_opt.land.mechanisms.base import built_ins
from rbsm_opt.land.mechanisms.neighbours import attributes_of
from rbsm_opt.land.mechanisms.rent_caps import RentCaps
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.land.naming import told_apart
from rbsm_opt.land.responses import Responses
from rbsm_opt.land.stability import Stability, growing_mode, stability_of
from rbsm_opt.land.submarkets import Layout
from rbsm_opt.land.system import State
from rbsm_opt.words import counted, listing, sentence

UNSTABLE = (
    "This equilibrium is unstable: the city would leave it after any disturbance, so it is no baseline for a "
    "comparison. For a stable one, solve from a cold start, with `--cold` or `start=False`."
)

FREE_ENTRY = 'For rents that answer to supply, set entry = "free" under [supply].'


class CityTables:
    """The tables that an equilibrium and a period of a forecast both have."""

    market: Any  # a `LandMarket`, whose methods make results
    city: City

    @property
    def _data(self) -> LandData:
        return self.city.data

    @cached_property
    def _units(self) -> Array:
        return self.city.units

    @cached_property
    def _rents(self) -> Array:
        return np.where(self._units > 0, self.city.rents, np.nan)

    @property
    def location(self) -> pd.Series:
        """The number of agents of each cluster in each option: a Series by agent, zone and type."""
        return by_agent(self._data, self.city.located, "count")

    @property
    def rents(self) -> pd.DataFrame:
        """The rent of one unit, in money: a row for each zone and a column for each type.

        It is NaN where nothing is let. Without free entry or a `rent_level`, only differences mean anything.
        """
        return by_option(self._data, self._rents)

    @property
    def units(self) -> pd.DataFrame:
        """Kept stock plus new units: a row for each zone and a column for each type."""
        return by_option(self._data, self._units)

    @property
    def vacant(self) -> pd.DataFrame:
        """The units that stand empty: a row for each zone and a column for each type."""
        return by_option(self._data, self.city.vacant)

    @property
    def new_units(self) -> pd.Series:
        """The units that are built: a Series by supplier, zone and type."""
        return by_supplier(self._data, self.city.new_units, "new_units")

    @property
    def attributes(self) -> pd.DataFrame:
        """The endogenous attributes: a row for each zone and a column for each attribute.

        A mean is NaN in an empty zone.
        """
        values = attributes_of(self._data, self.city.located, self._units)
        return pd.DataFrame(values, self._data.zones, self._data.attributes.names.rename(None))

    @property
    def regulations(self) -> pd.DataFrame:
        """Each `limit`, how much of it is `used`, and its `shadow_price`.

        Rows are by regulation, zone and any groups, with "" for what a limit does not name.
        """
        rules = self._data.regulations
        used = rules.weights @ (self._data.standing - self._data.stock + self._units).ravel()
        prices = self.city.shadow_prices[: len(used)]
        return pd.DataFrame({"limit": rules.limit, "used": used, "shadow_price": prices}, rules.index)

    def totals(self, *by: str) -> pd.DataFrame:
        """Agents, units and rents added up over groups of options.

        Parameters
        ----------
        *by
            `zone`, `type`, or columns of labels in `zones` or `types`, such as `county`; or `agent`,
            or a column of labels in `agents`.

        Returns
        -------
        DataFrame
            `agents`, `units`, `new_units`, `vacant` and the mean `rent` that the agents pay. Split by
            agents, it has only the first and the last. A row that mixes submarkets, such as homes and
            workplaces, has no mean rent: add `submarket` or `type` to the groups.
        """
        return totals(self, by)


@dataclass(frozen=True, eq=False, repr=False)
class LandResult(CityTables, Result):
    """The equilibrium of a land market: who lives where, at what rents, and what is built.

    Made by `LandMarket.solve`. Every table is a fresh copy, in the order of the input. Agents and units are
    counted as in the input. Money is that of the bids and costs, for the same period.

    Attributes
    ----------
    market : LandMarket
        The market that was solved.
    residuals : dict
        The largest relative error in each condition of equilibrium, by its name.
    run : Run
        The method, its iterations and its time.
    city : City
        The same answer as arrays, as a `Mechanism` is given it.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> result = rb.load("models/prototype").solve()
    >>> result.rents.columns.tolist()
    ['house', 'flat']
    >>> round(result.location["poor"].sum())
    50
    >>> round(result.shadow_price("land", "centre"), 3)
    0.097
    """

    market: Any
    run: Run
    residuals: dict[str, float]
    city: City
    _state: State
    _notes: tuple[str, ...] = ()  # on how the formulation was chosen and run
    _solver_warnings: tuple[str, ...] = ()
    _constraint_prices: dict[str, dict[Any, float]] | None = None
    _known_stable: bool = False  # which saves testing it again

    @property
    def _layout(self) -> Layout:
        return self._state.economy.layout

    @cached_property
    def _units(self) -> Array:
        return self.city.kept + self.city.new

    @cached_property
    def residual(self) -> float:  # type: ignore[override]
        """The largest of `residuals`."""
        return max(self.residuals.values())

    @property
    def demolished(self) -> pd.DataFrame:
        """The stock that is pulled down: a row for each zone and a column for each type."""
        return by_option(self._data, self._data.stock - self.city.kept)

    @property
    def counts(self) -> pd.Series:
        """The number of agents in each cluster, after any migration: a Series by agent."""
        return pd.Series(self.city.counts, self._data.agents, name="count", copy=True)

    @property
    def capped_rents(self) -> pd.DataFrame:
        """Each capped option's `cap`, `rent`, `tenants` and `gap`: a row for each zone and type with a cap.

        The gap is what a tenant would pay on top of the cap to get the tenancy. It is 0 below the cap.
        """
        data, tenants = self._data, self.city.located.sum(axis=2)
        caps = RentCaps.of(data) or RentCaps(0 * tenants, np.zeros(tenants.shape, bool))
        gaps = self.city.cap_gaps * caps.capped
        table = option_table(data, cap=caps.rents, rent=self._rents, tenants=tenants, gap=gaps)
        return table[caps.capped[data.exists]]

    @property
    def flows(self) -> pd.DataFrame:
        """The modelled hour's traffic: a row for each `link`, with `from`, `to`, `flow` and `minutes`."""
        if not (roads := Roads.of(self._data)):
            raise InputError("This model has no roads. Add the table 'links' and the section [roads].")
        return roads.flows(self.city)

    @property
    def profits(self) -> pd.Series:
        """The profit on one new unit, in money: a Series by supplier, zone and type.

        It is rent plus construction subsidy, less cost and any owner's tax. It is NaN where nothing is built.
        """
        data, earned = self._data, (self._rents - self._data.owner_taxes)[..., None]
        profit = earned + data.construction_subsidies - unit_costs(self.city)
        return by_supplier(data, np.where(self.city.new_units > 0, profit, np.nan), "profit")

    @property
    def levels(self) -> pd.Series:
        """The bid level b1 + b3 of each cluster, in money: a Series by agent.

        The higher it is, the worse off the cluster. It is NaN for an empty cluster.
        """
        return pd.Series(self.city.levels, self._data.agents, name="level", copy=True)

    @property
    def shadow_prices(self) -> pd.Series:
        """The profit from loosening each limit by one, in money: a Series by regulation and zone.

        It is 0 for a limit with room to spare, and inf for one that leaves no room at all.
        """
        return self.regulations["shadow_price"]

    def shadow_price(self, name: str, *index: Any) -> float | pd.Series:
        """The shadow price of a regulation, or of a constraint added to `market.build(...).model`.

        Parameters
        ----------
        name
            Of the regulation or the constraint.
        *index
            The zone, the group or the constraint's index.

        Returns
        -------
        float or Series
            One number with an index, or where there is only one limit for the whole city. Otherwise all of
            them.
        """
        own, rules = self._constraint_prices or {}, self._data.regulations
        known = dict(own)
        for (regulation, area), price in zip(rules.areas, self.shadow_prices, strict=True):
            if regulation not in own:
                known.setdefault(regulation, {})[area if len(area) > 1 else next(iter(area), None)] = price
        if name not in known:
            raise InputError(f"There is no regulation or constraint '{name}'. {suggestion(name, known)}")
        prices = known[name]
        if not index:
            return float(prices[None]) if list(prices) == [None] else pd.Series(prices, name="shadow_price")
        if name not in own:
            return float(self.shadow_prices.iloc[rules.find(name, *index)])
        key = (None if index[0] == "" else index[0]) if len(index) == 1 else index
        if key not in prices:
            raise InputError(f"'{name}' has no member {key!r}. {suggestion(str(key), map(str, prices))}")
        return float(prices[key])

    @property
    def regulation_costs(self) -> pd.DataFrame:
        """By regulation: how many of its limits are `binding`, and its `scarcity_rent` in money.

        The scarcity rent is shadow prices times the use by new units. It is what the regulation adds to the
        price of land, and is negative for a minimum. See also `welfare_cost`.
        """
        rules, prices = self._data.regulations, self.shadow_prices
        use = rules.sign * (rules.weights @ self.city.new_units.sum(axis=2).ravel())
        table = pd.DataFrame({"binding": prices > 0, "scarcity_rent": prices.replace(np.inf, 0.0) * use})
        return table.groupby("regulation", sort=False).sum()

    def welfare_cost(self, regulation: str) -> float:
        """The welfare gained by lifting a regulation in every zone, found by solving again.

        Parameters
        ----------
        regulation
            Its name in `regulations`.

        Returns
        -------
        float
            In money.
        """
        known = self._data.regulations.index.unique("regulation")
        if regulation not in known:
            raise InputError(f"There is no regulation '{regulation}'. {suggestion(regulation, known)}")
        if self._constraint_prices:
            raise InputError("This result has added constraints. Solve both problems to compare them.")
        self._require_stable()
        table = self.market.tables["regulations"]
        lifted = self.market.replace(regulations=table[table["regulation"] != regulation])
        return lifted.solve(self.run.formulation, start=self).welfare - self.welfare

    def responses(self, agent: str | None = None) -> pd.DataFrame:
        """How rents and building answer to more homes and to subsidies, found by solving again.

        Parameters
        ----------
        agent
            A cluster of the submarket to measure. By default, the first.

        Returns
        -------
        DataFrame
            A row for each of `local_rent`, `regional_rent`, `supply`, `local_supply` and `voucher`. It has
            the figure of the `model`, a `published` one with its `source`, the `meaning`, and the `basis`:
            which mechanism's assumed setting it rests on, or why it is blank. The published figures for rents
            are correlations across American ZIP codes. Those for a voucher range from none of it (Eriksen and
            Ross 2015) to most (Collinson and Ganong 2018).

        Examples
        --------
        >>> import rbsm_opt as rb
        >>> bool(rb.load("models/region").solve("newton").responses()["model"]["local_rent"] < 0)
        True
        """
        live = self._data.agents[self._data.counts > 0]
        if agent is not None and agent not in live:
            raise InputError(f"There is no cluster '{agent}' with agents. {suggestion(agent, live)}")
        self._require_stable()
        part = self._layout.submarket[list(self._data.agents).index(live[0] if agent is None else agent)]
        return responses_of(self, part).table(not self.relative_rents)

    @cached_property
    def welfare(self) -> float:
        """Bids less costs plus the value of variety, in money. Only differences mean anything."""
        return welfare(self.city)

    def benefit(self, baseline: "LandResult") -> pd.Series:
        """Each cluster's gain over a baseline, in money: its count times the rise in its surplus.

        Under migration it is the gain of those who were there in the baseline.

        Parameters
        ----------
        baseline
            The result to compare with. It must have the same clusters.

        Returns
        -------
        Series
            By cluster, for all of its agents together.
        """
        ours, theirs = ((set(r._data.agents), r._data.mu, r.relative_rents) for r in (self, baseline))
        if ours != theirs:
            cause = "The two results have different clusters, differ in mu, or only one has absolute rents"
            raise InputError(f"{cause}, so their levels cannot be compared. Make them alike in these.")
        baseline._require_stable()
        counts = (self if self._data.mobile is None else baseline).counts.reindex(self._data.agents)
        before = pd.Series(surplus(baseline.city), baseline._data.agents).reindex(counts.index)
        return (counts * (surplus(self.city) - before)).where(counts > 0, 0.0).rename("benefit")

    @property
    def rent_burden(self) -> pd.DataFrame:
        """By agent: the mean `rent` and `subsidy`, and the `burden`: their difference over income.

        With a budget it also has the `limit`, and the share of the cluster that pays more: `above_limit`.
        """
        data, city = self._data, self.city
        if self._spending is None or data.incomes is None:
            raise InputError("A rent burden needs a column 'income' in agents, and absolute rents.")
        rent, subsidy = mean_by_cluster(city, city.rent[..., None]), mean_by_cluster(city, data.subsidies)
        own_rent, income = (part.sum(axis=(0, 1)) for part in rent_burden(city))
        burden = own_rent / np.where(income > 0, income, np.nan)
        table = pd.DataFrame({"rent": rent, "subsidy": subsidy, "burden": burden}, data.agents)
        table.loc[data.counts == 0] = np.nan
        return table.assign(**{name: x for one in built_ins(data) for name, x in one.burdens(city).items()})

    @cached_property
    def relative_rents(self) -> bool:
        """Whether some rents are known only up to a constant, and are shown with a mean of 0."""
        return any(group.rule is None for group in self._state.economy.rent_groups)

    @cached_property
    def _spending(self) -> Array | None:
        data = self._data
        if data.incomes is None or self.relative_rents:
            return None
        return np.where(self.city.located > 0, data.incomes + data.subsidies - self._rents[..., None], np.nan)

    @property
    def spending(self) -> pd.Series:
        """What one agent has left for other goods, in money: a Series by agent, zone and type.

        It is income and any subsidy, less the whole rent (eq. 18).
        """
        if self._spending is None:
            raise InputError("Spending needs a column 'income' in agents, and absolute rents.")
        return by_agent(self._data, self._spending, "spending")

    @cached_property
    def stable(self) -> bool:
        """Whether a small disturbance dies away. `solve` keeps an unstable point only if it was the start."""
        return self._known_stable or growing_mode(self._state) is None

    @cached_property
    def stability(self) -> Stability:
        """Whether the equilibrium survives a small disturbance, as a `Stability`."""
        return stability_of(self._state, self.stable)

    @cached_property
    def warnings(self) -> tuple[str, ...]:  # type: ignore[override]
        """What to know before using the numbers, as sentences."""
        of_mechanisms = (warning for one in built_ins(self._data) for warning in one.warnings(self.city))
        return (*self._solver_warnings, *of_mechanisms, *self._caveats())

    def _caveats(self) -> Iterator[str]:
        """What a reader should be told, although every condition holds."""
        data, units, rents = self._data, self._units, self._rents
        if idle := (data.stock * ~self._layout.active).sum():
            yield f"Nobody may bid on {counted(idle, 'unit')} of stock, which stay empty."
        if set(data.rent_levels) - {group.rule for group in self._state.economy.rent_groups}:
            yield "A rent_level has no effect: reserve_rent or another rule already fixes those rents."
        share = units[rents < 0].sum() / units.sum()
        if data.free_entry and not self.relative_rents and share > 0.01:
            yield f"{share:.0%} of units have a rent below 0. Check the costs, sizes and reserve rents."
        if self._spending is not None and data.incomes is not None:
            short = self.city.located[(data.incomes > 0) & (self._spending < 0)].sum()
            remedy = "" if data.cutoffs else " If they are, add a [budget]."
            if short > 0.01 * self.city.counts.sum():
                cause = f"Rent exceeds income for {counted(short, 'agent')}, whose spending is negative"
                yield f"{cause}. Check that incomes and the rent level are in the same money.{remedy}"
        if not self.stable:
            yield UNSTABLE

    def _require_stable(self) -> None:
        if not self.stable:
            raise InputError(UNSTABLE)

    def _rent_basis(self) -> str:
        """What the level of rents rests on, if that is not the market."""
        layout, groups = self._layout, self._state.economy.rent_groups
        rules = [group.rule for group in groups if group.rule is not None]
        if self.relative_rents:
            mixed = rules or layout.has_vacancies.any() or (self._data.free_entry and layout.builds.any())
            return f"{'Some rents' if mixed else 'Rents'} are relative: their mean is set to 0."
        held = "The mean rent" if any(rule.option is None for rule in rules) else "One option's rent"
        return f"{held} is held by rent_level. {FREE_ENTRY}" if rules else ""

    def _story(self, words: Units, name: str, types: pd.Index) -> Iterator[str]:
        """Of one submarket."""
        whole, zones = totals(self, (), types).iloc[0], totals(self, ["zone"], types)["rent"].dropna()
        if not self.relative_rents:
            yield f"{words.noun(name)} pay a mean rent of {words.flow(whole['rent'])}"
        if self.market.mu * np.ptp(zones) > 1e-6:
            dearest, cheapest = (words.name("zone", zone) for zone in (zones.idxmax(), zones.idxmin()))
            gap = f"where rents are {words.flow(np.ptp(zones))} lower"
            yield f"{words.noun(name)} pay most in {dearest} and least in {cheapest}, {gap}"
        yield building(words, name, *whole[["new_units", "vacant", "units"]])
        if self._data.at_risk is not None and (gone := self.demolished[types].sum().sum()) > 0:
            yield f"owners pull down {words.count(gone, name, 'units')}"

    def overview(self) -> Overview:
        run, data, prices, submarkets = self.run, self._data, self.shadow_prices, submarkets_of([self])
        words = told_apart(self.market.units, submarkets)
        story = [line for name, (types, _) in submarkets.items() for line in self._story(words, name, types)]
        counts = [words.count(self.counts[who].sum(), name) for name, (_, who) in submarkets.items()]
        city = f"{listing(counts)} in {counted(len(data.zones), 'zone')}"
        if len(prices):
            binding, limits = int((prices > 0).sum()), counted(len(prices), "regulation")
            city += f"; {binding:,} of {limits} {'binds' if binding == 1 else 'bind'}"
        notes = [note for one in built_ins(data) for note in one.notes(self.city, self.market.units)]
        if own := self._own_mechanisms:
            notes.append(f"With your {listing(own)}.")
        return Overview(
            "Equilibrium found" if self.stable else "Unstable equilibrium found",
            f"{run.formulation}, {run.solver}, {counted(run.iterations, 'iteration')}, {run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            [f"{city}. {self._rent_basis()}".strip(), *notes, *self._notes],
            story=[sentence(line) for line in story],
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        data = self._data
        tables: dict[str, pd.DataFrame | pd.Series] = {
            "location": self.location,
            "rents": option_table(data, units=self._units, rent=self._rents),
            "supply": self.new_units.to_frame().assign(profit=self.profits.to_numpy()),
            "bid_levels": self.levels,
            "shadow_prices": self.regulations,
            "attributes": self.attributes,
            "regulation_costs": self.regulation_costs,
        }
        if self.city.vacant.any():
            tables["vacancy"] = option_table(data, vacant=self.city.vacant)
        if data.at_risk is not None:
            tables["demolition"] = option_table(data, demolished=data.stock - self.city.kept)
        if RentCaps.of(data):
            tables["capped_rents"] = self.capped_rents
        if Roads.of(data):
            tables["flows"] = self.flows
        if self._spending is not None:
            tables["spending"] = self.spending
            if data.cutoffs or data.free_entry:
                tables["rent_burden"] = self.rent_burden
        tables |= {name: self.totals(*by) for name, by in self.market._reader.zone_groups().items()}
        return {name: table.reset_index() for name, table in tables.items()}

    @property
    def _own_mechanisms(self) -> list[str]:
        return [type(one).__name__ for one in self.market.mechanisms]

    @property
    def _given(self) -> Market | None:
        return None if self.market.mechanisms else self.market

    def summary(self) -> dict[str, Any]:
        return {
            **super().summary(),
            "kind": "land",
            "residuals": self.residuals,
            "welfare": self.welfare,
            "total_profit": float((self.new_units * self.profits).sum()),
            "relative_rents": self.relative_rents,
            "rent_level_held": bool(self._state.economy.rent_groups),
            "stability": asdict(self.stability),
            "mechanisms": self._own_mechanisms,
        }

    def distance(self, other: "LandResult") -> float:
        """The largest gap in location, relative to the largest cell, or in mu times rents and levels.

        Parameters
        ----------
        other
            A result with the same agents and options.

        Returns
        -------
        float
        """
        if not (self.location.index.equals(other.location.index)):
            raise InputError("The two results have different agents or options, so they have no distance.")
        ours, theirs, mu = self.city, other.city, self._data.mu
        located, new = ours.located - theirs.located, ours.new_units - theirs.new_units
        prices = np.nan_to_num(np.append(ours.rents - theirs.rents, ours.levels - theirs.levels))
        gaps = located / ours.located.max(), new / self._units.max(), mu * prices
        return float(max(np.abs(gap).max() for gap in gaps))


def building(words: Units, submarket: str, new: float, vacant: float, units: float) -> str:
    """For a story: what is built, and what stands empty in the end."""
    empty = f", and {words.share(vacant / units)} of all then stand empty" if vacant > 1e-9 * units else ""
    return f"builders add {words.count(round(new, 9), submarket, 'units')}{empty}"


def rent_basis(result: LandResult) -> str:
    """'relative' if some rents have no level, 'held' if `rent_level` sets some, and otherwise 'market'."""
    held = "held" if state_of(result).economy.rent_groups else "market"
    return "relative" if result.relative_rents else held


def in_place_of(first: LandResult, again: LandResult, relative: bool) -> LandResult:
    """A market solved `again` at another level of rents, with the run and the warnings of the real search.

    Its rents are `relative` if the caller made up the rule that gave them that level.
    """
    result = replace(again, run=first.run, _solver_warnings=first._solver_warnings)
    vars(result)["relative_rents"] = relative
    return result


def responses_of(result: LandResult, submarket: int) -> Responses:
    options = result._layout.option_submarket == submarket
    return Responses(result.city, options, lambda data: result.market._solved_as(data, result).city)


def state_of(result: LandResult) -> State:
    """The equilibrium in scaled units, for derivatives."""
    return result._state
