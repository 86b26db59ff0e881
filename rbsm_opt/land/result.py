"""A checked land market equilibrium, with the user's labels."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land.check import Answer
from rbsm_opt.land.inputs import labels
from rbsm_opt.land.inputs.data import Array, LandData
from rbsm_opt.land.model import caveats
from rbsm_opt.land.model.attributes import attributes_of
from rbsm_opt.land.model.budgets import Cutoffs
from rbsm_opt.land.model.economies import unit_costs
from rbsm_opt.land.model.submarkets import Layout
from rbsm_opt.land.model.welfare import surplus, welfare
from rbsm_opt.land.numerics import State
from rbsm_opt.land.numerics.stability import Stability, growing_mode, stability_of
from rbsm_opt.words import counted

if TYPE_CHECKING:
    from rbsm_opt.land.market import LandMarket

UNSTABLE = (
    "This equilibrium is unstable: the city would leave it after any disturbance, so it is no baseline for a "
    "comparison. For a stable one, solve from a cold start, with `--cold` or `start=False`."
)


@dataclass(frozen=True, eq=False, repr=False)
class LandResult(Result):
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

    market: LandMarket
    run: Run
    residuals: dict[str, float]
    _state: State
    _found: Answer
    _notes: tuple[str, ...] = ()  # on how the formulation was chosen and run
    _solver_warnings: tuple[str, ...] = ()
    _constraint_prices: dict[str, dict[Any, float]] | None = None
    _known_stable: bool = False  # which saves testing it again

    @property
    def _data(self) -> LandData:
        return self._state.economy.data

    @property
    def _layout(self) -> Layout:
        return self._state.economy.layout

    @cached_property
    def _units(self) -> Array:
        return self._data.stock + self._found.new_units.sum(axis=2)

    @cached_property
    def _rents(self) -> Array:
        return np.where(self._units > 0, self._found.rents, np.nan)

    @cached_property
    def residual(self) -> float:  # type: ignore[override]
        """The largest of `residuals`."""
        return max(self.residuals.values())

    @property
    def location(self) -> pd.Series:
        """The number of agents of each cluster in each option: a Series by agent, zone and type."""
        return labels.by_agent(self._data, self._found.located, "count")

    @property
    def rents(self) -> pd.DataFrame:
        """The rent of one unit, in money: a row for each zone and a column for each type.

        It is NaN where nothing is let. See `relative_rents` before reading its level.
        """
        return labels.by_option(self._data, self._rents)

    @property
    def units(self) -> pd.DataFrame:
        """Stock plus new units: a row for each zone and a column for each type."""
        return labels.by_option(self._data, self._units)

    @property
    def vacant(self) -> pd.DataFrame:
        """The units that stand empty: a row for each zone and a column for each type."""
        return labels.by_option(self._data, self._found.vacant)

    @property
    def new_units(self) -> pd.Series:
        """The units that are built: a Series by supplier, zone and type."""
        return labels.by_supplier(self._data, self._found.new_units, "new_units")

    @property
    def profits(self) -> pd.Series:
        """The profit on one new unit, in money: a Series by supplier, zone and type.

        It is rent plus construction subsidy, less cost. It is NaN where nothing is built.
        """
        data, new = self._data, self._found.new_units
        profit = self._rents[..., None] + data.construction_subsidies - unit_costs(data, new)
        return labels.by_supplier(data, np.where(new > 0, profit, np.nan), "profit")

    @property
    def levels(self) -> pd.Series:
        """The bid level b1 + b3 of each cluster, in money: a Series by agent.

        The higher it is, the worse off the cluster. It is NaN for an empty cluster.
        """
        return pd.Series(self._found.levels, self._data.agents, name="level", copy=True)

    @property
    def attributes(self) -> pd.DataFrame:
        """The endogenous attributes: a row for each zone and a column for each attribute.

        A mean is NaN in an empty zone.
        """
        data = self._data
        nothing = np.isnan(attributes_of(data, self._found.located, self._units))
        values = np.where(nothing, np.nan, self._found.attributes)
        return pd.DataFrame(values, data.zones, data.attributes.names.rename(None))

    @property
    def regulations(self) -> pd.DataFrame:
        """Each `limit`, how much of it is `used`, and its `shadow_price`.

        Rows are by regulation, zone and any groups, with "" for what a limit does not name.
        """
        rules = self._data.regulations
        used = rules.weights @ (self._data.standing + self._found.new_units.sum(axis=2)).ravel()
        prices = self._found.shadow_prices[: len(used)]
        return pd.DataFrame({"limit": rules.limit, "used": used, "shadow_price": prices}, rules.index)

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
        use = rules.sign * (rules.weights @ self._found.new_units.sum(axis=2).ravel())
        table = pd.DataFrame({"binding": prices > 0, "scarcity_rent": prices.replace(np.inf, 0.0) * use})
        return table.groupby("regulation", sort=False).sum()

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
            agents, it has only the first and the last.
        """
        found = self._found
        return labels.totals(
            self.market._reader, by, found.located, found.new_units, found.vacant, self._rents
        )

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
            raise InputError(
                "This result has added constraints. Build and solve both problems to compare them."
            )
        self._require_stable()
        table = self.market.tables["regulations"]
        lifted = self.market.replace(regulations=table[table["regulation"] != regulation])
        return lifted.solve(self.run.formulation, start=self).welfare - self.welfare

    @cached_property
    def welfare(self) -> float:
        """Bids less costs plus the value of variety, in money. Only differences mean anything."""
        found, active = self._found, self._layout.active
        return float(
            welfare(self._data, found.located, found.new_units, found.vacant * active, found.attributes)
        )

    def benefit(self, baseline: LandResult) -> pd.Series:
        """Each cluster's gain over a baseline, in money: without budgets, H times the fall in its level.

        Parameters
        ----------
        baseline
            The result to compare with. It must have the same clusters.

        Returns
        -------
        Series
            By cluster, for all of its agents together.
        """
        if set(self._data.agents) != set(baseline._data.agents):
            raise InputError("The two results have different clusters, so their levels cannot be compared.")
        if self._data.mu != baseline._data.mu or self.relative_rents != baseline.relative_rents:
            raise InputError(
                "The two results differ in mu, or only one has absolute rents, so their levels cannot be "
                "compared. Give both the same mu, and a rent level."
            )
        baseline._require_stable()
        counts = pd.Series(self._data.counts, self._data.agents)
        gain = counts * (self._surplus_each - baseline._surplus_each.reindex(counts.index))
        return gain.where(counts > 0, 0.0).rename("benefit")

    @property
    def _surplus_each(self) -> pd.Series:
        data, found = self._data, self._found
        shares = found.located / np.where(data.counts > 0, data.counts, 1.0)
        each = surplus(
            Cutoffs.of(data),
            data.mu,
            np.ones(len(data.counts)),
            found.levels,
            shares,
            np.nan_to_num(found.rents),
        )
        return pd.Series(each, data.agents)

    @property
    def rent_burden(self) -> pd.DataFrame:
        """By agent: the mean `rent` and `subsidy`, and the `burden`: their difference over income.

        With a budget it also has the `limit`, and the share of the cluster that pays more: `above_limit`.
        """
        data, located = self._data, self._found.located
        if self._spending is None or data.incomes is None:
            raise InputError("A rent burden needs a column 'income' in agents, and absolute rents.")
        counts, rents = np.where(data.counts > 0, data.counts, np.nan), np.nan_to_num(self._rents)[..., None]

        def mean(values: Array) -> Array:
            return (located * values).sum(axis=(0, 1)) / counts

        table = pd.DataFrame({"rent": mean(rents), "subsidy": mean(data.subsidies)}, data.agents)
        table["burden"] = (table["rent"] - table["subsidy"]) / np.where(
            data.incomes > 0, data.incomes, np.nan
        )
        if data.budget is not None:
            table["limit"] = limits = np.where(data.budget.limits < np.inf, data.budget.limits, np.nan)
            table["above_limit"] = mean(rents - data.subsidies > limits) + 0 * limits
        return table

    @cached_property
    def relative_rents(self) -> bool:
        """Whether some rents are known only up to a constant, and are shown with a mean of 0."""
        return any(group.rule is None for group in self._state.economy.rent_groups)

    @cached_property
    def _spending(self) -> Array | None:
        data = self._data
        if data.incomes is None or self.relative_rents:
            return None
        return np.where(
            self._found.located > 0, data.incomes + data.subsidies - self._rents[..., None], np.nan
        )

    @property
    def spending(self) -> pd.Series:
        """What one agent has left for other goods, in money: a Series by agent, zone and type.

        It is income and any subsidy, less the whole rent (eq. 18).
        """
        if self._spending is None:
            raise InputError(
                "Spending needs a column 'income' in agents, and absolute rents from rent_level."
            )
        return labels.by_agent(self._data, self._spending, "spending")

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
        data, located = self._data, self._found.located
        found = [
            *self._solver_warnings,
            *caveats.of_settings(data, self._layout, self._state.economy.rent_groups),
            *caveats.of_attributes(data, located, self.attributes.isna().to_numpy(bool)),
            *(() if self.relative_rents else caveats.of_rents(data, located, self._units, self._rents)),
        ]
        return (*found, *[UNSTABLE] * (not self.stable))

    def _require_stable(self) -> None:
        if not self.stable:
            raise InputError(UNSTABLE)

    def _budget_notes(self) -> Iterator[str]:
        if self._data.budget is not None:
            shares = self.rent_burden["above_limit"].dropna()
            above = (shares * pd.Series(self._data.counts, self._data.agents)).sum()
            most = f"{shares.max():.0%} of '{shares.idxmax()}'"
            if not (shares >= 0.005).any():
                yield "Under 1% of each cluster pay more than their budget."
            else:
                yield f"{counted(above, 'agent')} pay more than their budget, among them {most}."

    def overview(self) -> Overview:
        run, data, prices = self.run, self._data, self.shadow_prices
        city = f"{counted(data.counts.sum(), 'agent')} in {counted(len(data.zones), 'zone')}"
        if len(prices):
            binding = int((prices > 0).sum())
            city += f"; {binding:,} of {counted(len(prices), 'regulation')} bind{'s' * (binding == 1)}"
        if self._layout.has_vacancies.any():
            city += f"; {counted(self._found.vacant.sum(), 'vacant unit')}"
        level = caveats.rent_level(data, self._layout, self._state.economy.rent_groups)
        return Overview(
            "Equilibrium found" if self.stable else "Unstable equilibrium found",
            f"{run.formulation}, {run.solver}, {counted(run.iterations, 'iteration')}, {run.seconds:.2g} s",
            f"Largest residual {self.residual:.0e}.",
            [f"{city}. {level}".strip(), *self._budget_notes(), *self._notes],
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        data = self._data
        zones, types = np.nonzero(data.exists)
        options = pd.DataFrame({"zone": data.zones[zones], "type": data.types[types]})
        tables = {
            "location": self.location.reset_index(),
            "rents": options.assign(units=self._units[zones, types], rent=self._rents[zones, types]),
            "supply": self.new_units.to_frame().assign(profit=self.profits.to_numpy()).reset_index(),
            "bid_levels": self.levels.reset_index(),
            "shadow_prices": self.regulations.reset_index(),
            "attributes": self.attributes.reset_index(),
            "regulation_costs": self.regulation_costs.reset_index(),
        }
        if self._found.vacant.any():
            tables["vacancy"] = options.assign(vacant=self._found.vacant[zones, types])
        if self._spending is not None:
            tables["spending"] = self.spending.reset_index()
            if data.budget is not None or data.free_entry:
                tables["rent_burden"] = self.rent_burden.reset_index()
        for name, by in self.market._reader.zone_groups().items():
            tables[name] = self.totals(*by).reset_index()
        return tables

    @property
    def _given(self) -> LandMarket:
        return self.market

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
        }

    def distance(self, other: LandResult) -> float:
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
        ours, theirs, mu = self._found, other._found, self._data.mu
        gaps = [
            (ours.located - theirs.located) / ours.located.max(),
            (ours.new_units - theirs.new_units) / self._units.max(),
            mu * np.nan_to_num(ours.rents - theirs.rents),
            mu * np.nan_to_num(ours.levels - theirs.levels),
        ]
        return float(max(np.abs(gap).max() for gap in gaps))
