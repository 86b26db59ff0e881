"""A proved policy, beside the baseline."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from rbsm_opt.appraisal import Appraisal, appraisal_of
from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.core.units import Units
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, LandData, RentLevel
from rbsm_opt.land.market import data_of
from rbsm_opt.land.result import FREE_ENTRY, state_of
from rbsm_opt.policy.account import Wording, keys_in_use, what_binds, what_is_done
from rbsm_opt.policy.criteria import SIGNS, Statement
from rbsm_opt.policy.instruments import Instrument
from rbsm_opt.policy.menu import Menu
from rbsm_opt.words import counted, listing

LABELS = ("agent", "supplier", "regulation", "zone", "type")
VERDICTS = {"global": "Optimum found", "local": "Local optimum found", "best found": "Good policy found"}


def at_most(gain: float) -> str:
    """What follows "No direction gains"."""
    return f"more than {gain:.0e}" if gain else "anything"


@dataclass(frozen=True)
class Optimality:
    """What showed a policy to be a local optimum, and its levels and projects to be the best that were found.

    Attributes
    ----------
    equilibria : int
        The checked equilibria that were solved for that.
    continuous : int
        The number of continuous decisions, which the next four are about.
    slope_error : float
        The largest relative gap between the slopes and differences of those equilibria, or else NaN.
    stationarity : float
        The steepest gain in a feasible direction, relative to the objective's slopes.
    neighbours : int
        The directions without a slope in which a policy nearby was tried, and was no better.
        There are none where the constraints and bounds leave no such direction.
    dependent : tuple of str
        The binding constraints that follow from others or from bounds. Their prices need not be unique.
    combinations, tried : int
        The combinations of levels and projects that there are, and those that were solved.
    exhaustive : bool
        Whether every one was solved, or shown to have no equilibrium.
    """

    equilibria: int = 0
    continuous: int = 0
    slope_error: float = np.nan
    stationarity: float = 0.0
    neighbours: int = 0
    dependent: tuple[str, ...] = ()
    combinations: int = 1
    tried: int = 1
    exhaustive: bool = True

    def __str__(self) -> str:
        return " ".join(self._sentences())

    def _sentences(self) -> Iterator[str]:
        digits = len(str(self.combinations))
        size = f"{self.combinations:,}" if digits < 10 else f"over 1e{digits - 1}"
        if not self.exhaustive:
            how = "picked by integer programs on the effects of single changes"
            yield f"{self.tried:,} of {size} combinations were solved, {how}. A better one may exist."
        elif self.combinations > 1:
            yield f"All {size} combinations were tried."
        if not self.continuous:
            yield f"That took {counted(self.equilibria, 'equilibrium', 'equilibria')}."
            return
        slopes = f"the slopes behind the shadow prices hold to {self.slope_error:.0e}"
        nearby = f", and {counted(self.neighbours, 'policy', 'policies')} nearby did no better"
        yield f"In {self.equilibria} checked equilibria, {slopes}."
        yield f"No feasible direction gains {at_most(self.stationarity)}{nearby if self.neighbours else ''}."


class Decided(NamedTuple):
    """A policy's decisions, as another market can take them."""

    menu: Menu
    values: Array  # in the user's units, and then 1 or 0 for each project on offer
    statement: Statement

    @property
    def cost(self) -> float:
        """To the public purse, besides subsidies."""
        return float(self.menu.costs @ self.values)


@dataclass(frozen=True, eq=False, repr=False)
class Plan(Result):
    """What a policy for one period and a programme over time have in common."""

    baseline: Any
    optimum: Any
    sense: str
    objective_name: str
    objective: float
    baseline_objective: float
    decisions: pd.DataFrame
    constraints: pd.DataFrame
    outcomes: pd.DataFrame
    run: Run
    residual: float
    warnings: tuple[str, ...]
    _instruments: dict[str, Instrument]
    _words: dict[str, Wording]  # of each constraint by its name, and of the objective by ""

    def _notes(self, condition: str) -> Iterator[str]:
        """The objective without the policy and with it, and then each constraint."""
        words, before = self._words[""], self.baseline_objective
        values = f"{words(before)} at the baseline, {words.beside(self.objective, before)} with the policy"
        yield f"{self.sense.capitalize()} {words.title}: {values}{condition}."
        for name, rows in self.constraints.groupby("constraint", sort=False):
            yield what_binds(str(name), rows, self._words[str(name)], words)

    def tables(self) -> dict[str, pd.DataFrame]:
        own = {"constraints": self.constraints.reset_index(), "outcomes": self.outcomes.reset_index()}
        return {"decisions": self.decisions.copy(), **own}

    def summary(self) -> dict[str, Any]:
        names = "sense", "objective_name", "objective", "baseline_objective"
        return super().summary() | {name: getattr(self, name) for name in names}


@dataclass(frozen=True, eq=False, repr=False)
class PolicyResult(Plan):
    """The best policy that was found, and the market without it and with it. Made by `optimize`.

    Every outcome is that of `optimum`, the market solved again under the policy.

    Attributes
    ----------
    baseline, optimum : LandResult
        The market without the policy, and with it.
    sense, objective_name : str
        "maximize" or "minimize", and what.
    objective, baseline_objective : float
        Its value with the policy and without, in its own units, with the user's own variables at their best.
    decisions : DataFrame
        A row for each decision: its `instrument` and `kind`, the `agent`, `supplier`, `regulation`, `zone` or
        `type` that it goes by, its `value`, and its `lower` and `upper` bounds. A subsidy is money for one
        agent or unit, and a change in a limit is in the limit's units.
    constraints : DataFrame
        By constraint and where it applies: its `lower` and `upper` bounds, its value at the `baseline` and at
        the `optimum`, whether it is `binding`, and its `shadow_price` in units of the objective.
    outcomes : DataFrame
        By outcome, such as welfare and outlay: its `baseline`, `optimum` and `change`.
    scenarios : DataFrame or None
        Under `[robust]`, the objective's baseline, optimum and gain in each scenario. The model as it is
        has the number 0, unless it is among those given.
    rent_level : str
        What is assumed of absolute rents.
    depends_on_rent_level : bool
        Whether the objective or a constraint depends on that assumption.
    starts, hits : int
        The number of starts, and of those that reached this optimum.
    optimality : Optimality
        The evidence that no policy nearby is better.
    agreement : float
        The relative distance between the planner's equilibrium and `optimum`.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest relative error that the checks of its equilibria found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    baseline: LandResult
    optimum: LandResult
    scenarios: pd.DataFrame | None
    rent_level: str
    depends_on_rent_level: bool
    starts: int
    hits: int
    agreement: float
    optimality: Optimality
    _decided: Decided

    @cached_property
    def appraisal(self) -> Appraisal:
        """The optimum against the baseline, as `appraise` gives it, with the cost of any projects."""
        return appraisal_of(self.baseline, self.optimum, self._decided.cost)

    @property
    def incidence(self) -> pd.DataFrame:
        """Who gains, in money: `party`, `agent`, `gain`, and for a cluster `gain_per_agent`."""
        return self.appraisal.incidence

    @property
    def _standing(self) -> str:
        """How good the policy is known to be."""
        if not self.optimality.exhaustive:
            return "best found"
        return "local" if self.optimality.continuous else "global"

    @property
    def market(self) -> LandMarket:
        """The market with the policy applied."""
        return self.optimum.market

    @property
    def gain(self) -> float:
        """How much better the objective is than at the baseline. Constraints can make it negative."""
        return (self.objective - self.baseline_objective) * SIGNS[self.sense]

    def decision(self, instrument: str) -> float | pd.Series:
        """An instrument's values by its labels, or one number if it has no `by`.

        Parameters
        ----------
        instrument
            Its `name` in the policy.

        Returns
        -------
        float or Series
        """
        rows = self.decisions[self.decisions["instrument"] == instrument]
        if rows.empty:
            remedy = suggestion(instrument, self.decisions["instrument"])
            raise InputError(f"There is no instrument '{instrument}'. {remedy}")
        keys = keys_in_use(rows)
        return rows.set_index(keys)["value"].rename(instrument) if keys else float(rows["value"].iloc[0])

    def shadow_price(self, name: str, *index: Any) -> float | pd.Series:
        """The gain in the objective from loosening a constraint by one, or raising an equality by one.

        Parameters
        ----------
        name
            Of the constraint.
        *index
            The labels of one of its rows, such as a zone.

        Returns
        -------
        float or Series
            One number with labels, or for a constraint that has none. Otherwise all of its rows.
        """
        names = self.constraints.index.unique("constraint")
        if name not in names:
            raise InputError(f"There is no constraint '{name}'. {suggestion(name, names)}")
        prices, where = self.constraints["shadow_price"].xs(name), ", ".join(map(str, index))
        if where in prices:
            return float(prices[where])
        if index:
            raise InputError(f"'{name}' has no member '{where}'. {suggestion(where, prices.index)}")
        return prices

    def overview(self) -> Overview:
        run, appraised = self.run, self.appraisal.overview()
        starts = f", from {self.hits} of {counted(self.starts, 'start')}"
        dependents = "The optimum and the gains" if self.depends_on_rent_level else "The gains"
        held = ", with the rent level held" if self.depends_on_rent_level and is_held(self.optimum) else ""
        lines = [
            *self._notes(held),
            *self._scenario_notes(),
            *appraised.notes,
            *self.appraisal.warnings,  # why some gains are blank
            *([f"{dependents} assume that {self.rent_level}. {FREE_ENTRY}"] if is_held(self.optimum) else []),
            str(self.optimality),
        ]
        return Overview(
            VERDICTS[self._standing],
            f"{run.formulation}, {run.solver}, {counted(run.iterations, 'iteration')}, {run.seconds:.3g} s",
            f"Checked by {self.optimum.run.formulation}: largest residual {self.residual:.0e}.",
            lines,
            appraised.table,
            qualifier=starts if self.optimality.continuous else "",
            story=[*what_is_done(self.decisions, self._instruments, self.market.units), *appraised.story],
        )

    def _scenario_notes(self) -> Iterator[str]:
        if self.scenarios is not None:
            gains, words = self.scenarios["gain"], self._words[""]
            yield (
                f"Over {counted(len(gains), 'scenario')}, of which one is the model as it is, the objective "
                f"gains {words(gains.min())} to {words(gains.max())}, and the constraints hold in all. "
                "The other figures are for the model as it is."
            )

    def tables(self) -> dict[str, pd.DataFrame]:
        scenarios = {} if self.scenarios is None else {"scenarios": self.scenarios.reset_index()}
        return super().tables() | scenarios | self.appraisal.tables() | self.optimum.tables()

    def summary(self) -> dict[str, Any]:
        proof = {"formulation": self.optimum.run.formulation, "agreement": self.agreement}
        return {
            **super().summary(),
            "kind": "policy",
            "optimum": self._standing,
            **{name: getattr(self, name) for name in ("gain", "starts", "hits", "rent_level")},
            "welfare": self.optimum.welfare - self._decided.cost,
            "project_cost": self._decided.cost,
            "mechanisms": [type(one).__name__ for one in self.market.mechanisms],
            "baseline_welfare": self.baseline.welfare,
            "outlay": self.outcomes.loc["outlay", "optimum"],
            "proof": proof | asdict(self.optimality),
        }

    @property
    def _given(self) -> LandMarket | None:
        return None if self.market.mechanisms else self.baseline.market

    def files(self) -> dict[str, Any]:
        model = {} if self.market.mechanisms else self.market.files()
        return super().files() | in_folders(baseline=self.baseline.files(), model=model)


def in_folders(**folders: dict[str, Any]) -> dict[str, Any]:
    return {f"{name}/{path}": file for name, files in folders.items() for path, file in files.items()}


# What a policy's rents and gains assume about the level of rents


def is_held(result: LandResult) -> bool:
    """Whether a rule sets the level of some rents, and not the market."""
    return bool(state_of(result).economy.rent_groups)


def assumption(result: LandResult) -> str:
    """What holds absolute rents in place."""
    data, economy, units = data_of(result), state_of(result).economy, result.market.units
    rules = [_rule(data, units, group.rule) for group in economy.rent_groups]
    if data.free_entry and economy.layout.builds.any():
        rules.append("builders build whatever pays")
    if len(reserves := np.unique(data.reserves[economy.layout.has_vacancies])):
        rent = f"a rent of {units.flow(reserves[0])}" if len(reserves) == 1 else "their reserve rents"
        rules.append(f"units stay empty at {rent}")
    return listing(list(dict.fromkeys(rules)))


def _rule(data: LandData, units: Units, rule: RentLevel | None) -> str:
    if rule is None:
        return "the mean rent does not change"
    if rule.option is not None:
        zone, kind = data.zones[rule.option[0]], data.types[rule.option[1]]
        option = f"'{units.name('type', kind)}' in '{units.name('zone', zone)}'"
        return f"the rent of {option} stays at {units.flow(rule.rent)}"
    whose = "" if rule.agent is None else f" in the submarket of '{data.agents[rule.agent]}'"
    level = "on the investors' supply curve" if rule.supply_curve else f"at {units.flow(rule.rent)}"
    return f"the mean rent{whose} stays {level}"
