"""The planner's problem: one Pyomo model of decisions, outcomes and the market's equilibrium."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from os import PathLike
from time import perf_counter
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo
from pyomo.common.collections import ComponentSet
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.visitor import identify_variables

from rbsm_opt.core import Market
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError, prefixed
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array
from rbsm_opt.land.formulations.statement import new_model
from rbsm_opt.land.market import data_of
from rbsm_opt.land.result import state_of
from rbsm_opt.land.solving import require_memory, resolve
from rbsm_opt.policy.clearing import PolicyConditions
from rbsm_opt.policy.criteria import Criteria, Objective, Rules, Stated, read_objective, read_rules
from rbsm_opt.policy.epigraph import EpigraphProgram
from rbsm_opt.policy.instruments import short_form
from rbsm_opt.policy.menu import read_menu
from rbsm_opt.policy.outcomes import OF_COST, Outcome, Outcomes
from rbsm_opt.policy.program import size_of_policy, tie_break
from rbsm_opt.policy.response import Response
from rbsm_opt.policy.result import PolicyResult
from rbsm_opt.policy.search import Search
from rbsm_opt.policy.selection import label_tuples
from rbsm_opt.policy.settings import Arguments, PolicySettings
from rbsm_opt.policy.solving import best_policy
from rbsm_opt.policy.starts import starts_for
from rbsm_opt.policy.variables import OutcomeVariables, assign
from rbsm_opt.policy.worlds import FORMULATION, require_stable
from rbsm_opt.scenarios.common import starting_from
from rbsm_opt.solvers import OWN_SOLVER
from rbsm_opt.solvers.editable import EditableProblem, Seal
from rbsm_opt.solvers.expressions import Quantity
from rbsm_opt.solvers.external import ExternalSolver, self_contained
from rbsm_opt.solvers.program import active, require_ordinary
from rbsm_opt.tables.sections import Document, read_document

Start = LandResult | str | PathLike[str] | Literal[False] | None
_REMEDY = "It is not the planner's to choose. Add a constraint on `decision`, a quantity or an outcome."
HELD = (
    "This export holds fixed which limits bind, as they do at the optimum. "
    "A cold export leaves that to the solver."
)
QUANTITIES = {
    "located": ("agent", "zone", "type"),
    "units": ("zone", "type"),
    "new_units": ("supplier", "zone", "type"),
    "rent": ("zone", "type"),
    "benefit": ("agent",),
}


class PolicyProblem(EditableProblem):
    """The planner's problem as a Pyomo model, for what a policy file cannot say.

    Add an objective or constraints to `model`, over its quantities and `outcome`s, then `solve`. They may use
    `abs`, and this class's `max` and `min`.

    The policy's own `objective` and `rule` may be edited too. Any other edit is refused.

    Parameters
    ----------
    market : LandMarket
        The market without the policy.
    policy : str, Path or dict
        A policy file, or a dictionary with the same content. It needs only the instruments.
    formulation : str
        "clearing", "reduced" or "auto".
    start : LandResult, str, Path or False, optional
        Where the search for the baseline begins, in place of the market's own start. False is a cold start.

    Attributes
    ----------
    baseline : LandResult
        The equilibrium without the policy.
    formulation : str
        The one in use, never "auto".

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> import rbsm_opt as rb
    >>> policy = {"minimize": "segregation", "subsidy": [{"agent": "poor", "by": "zone", "bounds": [0, 1]}]}
    >>> problem = PolicyProblem(rb.load("models/prototype"), policy)
    >>> problem.model.budget = pyo.Constraint(expr=problem.outcome("outlay") <= 0.5)
    >>> round(float(problem.solve(starts=1).outcomes.loc["outlay", "optimum"]), 3)
    0.5
    """

    def __init__(
        self, market: Market, policy: Document, *, formulation: str = "auto", start: Start = None
    ) -> None:
        if not isinstance(market, LandMarket):
            kind = market.kind if isinstance(market, Market) else type(market).__name__
            raise InputError(
                f"Policies are for land markets, and this is of kind '{kind}'. Load a land model."
            )
        started, market = perf_counter(), starting_from(market, start)
        self._settings, folder = read_document(policy, "policy", PolicySettings)
        for key in (key for key in ("scenario", "discount") if key in self._settings):
            cause = "a programme has no Pyomo model, export or trade-off. Give it to optimize."
            raise self._settings.error(key, cause)
        given = Arguments.checked({"formulation": formulation}, "optimize")
        self.formulation = _formulation(given.formulation, market, self._settings)
        with prefixed("The market has no baseline to improve on.\n", InfeasibleError):
            self.baseline = require_stable(market.solve(FORMULATION))
        require_memory(self.formulation, state_of(self.baseline).economy)
        self._menu = read_menu(self._settings, folder, self.baseline)
        economy = self._menu.frame.openings.widened(self._menu.space.economy)
        self._outcomes = Outcomes(market, economy, self.baseline.city, self._menu.instruments)
        super().__init__(new_model(economy.data, "planner"))
        self._seal = Seal(self.model, _REMEDY, takes_objective=True)
        self._outcome_variables = OutcomeVariables(self.model, self._at_baseline)
        self._add_decisions()
        self._add_quantities()
        self._add_policy()
        self._seal.renew(but=("objective", "rule"))
        self._build_seconds = perf_counter() - started

    def outcome(self, name: str, **options: Any) -> Any:
        """An outcome of the market, to use in an objective or a constraint.

        Parameters
        ----------
        name
            Such as "welfare", "outlay" or "rent". See `docs/reference/policy.md` for the list.
        **options
            As in a policy file: filters such as `agent="poor"`, and `by`.

        Returns
        -------
        Pyomo expression or dict
            With `by`, a dictionary of expressions by label.
        """
        outcome = self._outcomes.named(name, **options)
        if not outcome.labels.shape[1]:
            return self._expression(outcome)
        labels = enumerate(label_tuples(outcome.labels))
        return {key if len(key) > 1 else key[0]: self._expression(outcome, n) for n, key in labels}

    @staticmethod
    def max(expressions: Iterable[Any]) -> Any:
        """The largest of several expressions, which Python's own `max` cannot compare.

        Like `abs`, it is handled exactly where it is minimised or bounded above.

        Parameters
        ----------
        expressions
            Pyomo expressions or numbers, or a dictionary of them, such as an `outcome` with `by`.

        Returns
        -------
        Pyomo expression
        """
        return MaxExpression(_listed(expressions))

    @staticmethod
    def min(expressions: Iterable[Any]) -> Any:
        """The smallest of several expressions, to be maximised or bounded below.

        Parameters
        ----------
        expressions
            As in `max`.

        Returns
        -------
        Pyomo expression
        """
        return MinExpression(_listed(expressions))

    def solve(
        self,
        *,
        starts: int | None = None,
        seed: int = 0,
        max_iterations: int | None = None,
        solver: Any = None,
        solver_options: Mapping[str, Any] | None = None,
        log: bool = False,
    ) -> PolicyResult:
        """The best local optimum from several starts, proved. The model's quantities take its values.

        Parameters
        ----------
        starts, seed, max_iterations, solver, solver_options, log
            As in `optimize`.

        Returns
        -------
        PolicyResult
        """
        started = perf_counter() - self._build_seconds
        counts = {"starts": starts, "seed": seed, "max_iterations": max_iterations}
        given = Arguments.checked(counts, "optimize")
        if not isinstance(solver_options, Mapping | None):
            raise InputError("solver_options must be a dictionary, such as {'tol': 1e-10}.")
        criteria, external = self._criteria(), None
        criteria.tangents.bounds()  # refuses integer variables
        require_ordinary(self.model)
        for box in active(self.model, ExternalGreyBoxBlock):
            raise InputError(f"The proof cannot examine the grey box '{box.name}'. State it in algebra.")
        if solver not in (None, OWN_SOLVER):
            self._require_algebra("go to another solver")
            external = ExternalSolver(solver, max_iterations)
        program = EpigraphProgram(self._menu, self.baseline, criteria)
        search = Search(
            given.max_iterations,
            solver_options or {},
            log,
            external,
            program=program,
            formulation=self.formulation,
        )
        search.build_seconds = perf_counter() - started
        search.warnings += program.kinks_left()
        try:
            return best_policy(search, self._goal(), given.starts, given.seed, started)
        except ConvergenceError as error:
            error.args = ("\n".join([str(error), *program.kinks_left()]),)
            raise

    def export(self, *, cold: bool = False) -> Any:
        """A model for any solver, with the market's conditions, the objective and the constraints.

        Parameters
        ----------
        cold
            Whether to start at the mildest policy, and leave to the solver which limits bind. Otherwise the
            problem is solved first, and the model starts at the optimum and holds them as they are there.

        Returns
        -------
        ConcreteModel
            It needs only Pyomo. `decision` and the quantities are variables. This problem is left as it is.
        """
        if self._menu.levels or len(self._menu.scenarios) > 1:
            raise InputError(
                "A policy with levels, projects or scenarios spans many markets, so it cannot be exported. "
                "Give the instruments bounds, and leave out the rest."
            )
        self._require_algebra("be exported")
        twin = copy.deepcopy(self)
        twin._state_market(cold)
        twin._seal.renew()  # which drops the rules, as they cannot be pickled
        description = [
            "A planner's problem, subject to a land market's equilibrium in the formulation clearing.",
            "The variables start " + ("at the mildest policy." if cold else "at the proved local optimum."),
            "decision, units, new_units, located, rent and benefit are in the model's own units.",
            "The objective has a tiny term that prefers the smallest of equally good policies.",
        ]
        warning = HELD if not cold and len(twin.model.market.headroom) else ""
        return self_contained(twin.model, description, warning)

    def _state_market(self, cold: bool) -> None:
        """Tie every quantity to the market in full algebra, and give the objective the search's tie-break."""
        model, criteria = self.model, self._criteria()
        program = EpigraphProgram(self._menu, self.baseline, criteria)
        (world,) = program.worlds(program.mildest)
        if cold:
            (start,) = starts_for(program, None, 1, 0)
            assign(criteria.decided, start.choices[: len(criteria.decided)])
        state = start.states[0] if cold else world.equilibrium(self.solve()._decided.values)
        self._outcome_variables.show(world.parts_in(state.city))
        used = ComponentSet(criteria.variables)
        for part in model.component_map(pyo.Expression).values():
            for _, member in part.defined() if isinstance(part, Quantity) else part.items():
                used.update(identify_variables(member))
        variables, readings = self._outcome_variables.among(used)
        response = Response(world.space, lambda city: readings(world.parts_in(city)))
        market = model.market = new_model(state.economy.data, "clearing")
        prices = PolicyConditions(market, response, state, criteria.decided, variables).by_limit(state.point)
        market.complementarity = pyo.ConstraintList()
        for key, slack in market.headroom.items():
            if cold:
                market.complementarity.add(market.gamma[key] * slack <= 0)
            else:
                (slack if prices[key] > slack.value else market.gamma[key]).fix(0.0)
        penalty = size_of_policy(*tie_break(world.space, self.baseline.city), criteria.decided)
        program.restate_model()
        criteria.objective.expr -= criteria.sign * criteria.size / program.n_options * penalty

    def _require_algebra(self, purpose: str) -> None:
        if self.formulation != "clearing":
            raise InputError(
                f"The formulation {self.formulation} cannot {purpose}, since its market is a grey box of "
                "Python code. Use 'clearing'."
            )

    def _at_baseline(self, outcome: Outcome) -> Sequence[Array]:
        return outcome.parts(self.baseline.city)

    def _criteria(self) -> Criteria:
        """The objective and the constraints as they stand, measured at the baseline."""
        model = self.model
        additions = self._seal.additions(*map(model.component, ("gauge", "scaled_decision", "project")))
        if not additions[0]:
            raise InputError('There is no objective. Add one, such as maximize = "welfare".')
        decided = [*model.scaled_decision.values(), *model.project.values()]
        assign(decided, np.zeros(len(decided)))
        self._outcome_variables.show(self._at_baseline)
        return Criteria(*additions, decided, self._outcome_variables, self._rules)

    def _goal(self) -> Objective | None:
        """The policy's objective, unless the user has changed it."""
        stated = self.model.component("objective")
        is_kept = stated is not None and stated.active and getattr(stated, "expr", None) is self._stated
        return self._objective if is_kept else None

    def _add_decisions(self) -> None:
        model, space = self.model, self._menu.space
        bounds, first = (
            dict(enumerate(zip(space.lower, space.upper, strict=True))),
            np.clip(0.0, space.lower, space.upper),
        )
        model.scaled_decision = pyo.Var(range(len(first)), bounds=bounds, initialize=dict(enumerate(first)))
        model.project = pyo.Var([one.name for one in self._menu.projects], bounds=(0, 1), initialize=0.0)
        keys = self._menu.frame.keys
        owners = [one for one in self._menu.instruments for _ in one.lower]
        self._decisions = {key: (n, one) for n, (key, one) in enumerate(zip(keys, owners, strict=True))}
        model.decision = Quantity(pyo.Set(initialize=keys, dimen=None), doc="by instrument, then by labels")
        model.decision.define(self._decision)

    def _decision(self, *key: str) -> Any:
        n, instrument = self._decisions[key]
        return instrument.origin + float(self._menu.scale[n]) * self.model.scaled_decision[n]

    def _add_quantities(self) -> None:
        model = self.model
        model.rent = Quantity(model.options, doc="at the model's rent level")
        model.benefit = Quantity(model.agents, doc="gain over the baseline")
        self._groups: dict[str, tuple[Outcome, dict[tuple[str, ...], int]]] = {}
        for name in QUANTITIES:
            if name != "new_units" or self._outcomes.economy.layout.buildable.any():
                model.component(name).define(partial(self._member, name))
        model.welfare = pyo.Expression(expr=self.outcome("welfare"))
        model.outlay = pyo.Expression(expr=self.outcome("outlay"))

    def _member(self, name: str, *key: str) -> Any:
        """What the market rules out, such as a barred bid, is 0."""
        if name not in self._groups:
            outcome = self._outcomes.named(name, by=QUANTITIES[name])
            self._groups[name] = outcome, {key: n for n, key in enumerate(label_tuples(outcome.labels))}
        outcome, positions = self._groups[name]
        if name == "rent" and key not in positions:
            raise InputError(f"'{key[1]}' in '{key[0]}' is never let and so has no rent. Leave it out.")
        return self._expression(outcome, positions[key]) if key in positions else 0.0

    def _expression(self, outcome: Outcome, group: int = 0) -> Any:
        expression = self._seal.extend_to(self._outcome_variables.expression(outcome, group))
        if outcome.kind not in OF_COST:
            return expression
        costs = [one.cost * self.model.project[one.name] for one in self._menu.projects]
        costs += [
            x.cost * (self._decision(*key) - x.origin) for key, (_, x) in self._decisions.items() if x.cost
        ]
        return expression + OF_COST[outcome.kind] * sum(costs)

    def _add_policy(self) -> None:
        model = self.model
        self._objective = goal = read_objective(self._settings, self._outcomes)
        if goal is not None:
            model.objective = pyo.Objective(expr=self._sum(goal), sense=getattr(pyo, goal.sense))
        self._stated = goal and model.objective.expr
        model.rule = Rules(pyo.Any, doc="the policy's constraints, by name and labels")
        self._rules: dict[tuple[str, str], Stated] = {}
        for rule in read_rules(self._settings, self._outcomes, self.baseline):
            for n, key in enumerate(label_tuples(rule.outcome.labels)):
                # A mean that the baseline lacks cannot change, though a scenario may have it.
                if np.isfinite(rule.origin[n]) or len(self._menu.scenarios) > 1:
                    body = self._expression(rule.outcome, n) - float(np.nan_to_num(rule.origin[n]))
                    model.rule[rule.name, *key] = rule.lower, body, rule.upper
                    stated = Stated(
                        model.rule[rule.name, *key].expr, rule.change, rule.unopened[n], rule.outcome.words
                    )
                    self._rules[rule.name, ", ".join(key)] = stated

    def _sum(self, objective: Objective) -> Any:
        return sum(weight * self._expression(outcome) for weight, outcome in objective.terms)


def _listed(expressions: Any) -> tuple[Any, ...]:
    """A dictionary and an indexed component stand for their values."""
    is_indexed = hasattr(expressions, "keys") and callable(expressions.values)
    if not (listed := tuple(expressions.values() if is_indexed else expressions)):
        raise InputError("There is no largest or smallest of nothing. Give at least one expression.")
    return listed


def formulation_for(wanted: str, solver: Any) -> str:
    """With `auto` read as one that this solver can take."""
    return "clearing" if wanted == "auto" and solver not in (None, OWN_SOLVER) else wanted


def _formulation(wanted: str, market: LandMarket, settings: PolicySettings) -> str:
    for one in (one for one in settings.decision if short_form(one) == "decision"):
        if wanted == "clearing":
            cause = "clearing, which exports and other solvers need, can only add to subsidies and limits"
            raise one.error(None, f"{cause}. Use 'reduced', with the default solver.")
        return "reduced"
    return resolve(wanted, data_of(market))
