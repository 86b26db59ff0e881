"""`optimize`, and the planner's problem behind it: one Pyomo model of decisions, outcomes and the market."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from time import perf_counter
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression

from rbsm_opt.core import Market
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError, prefixed
from rbsm_opt.land import LandMarket
from rbsm_opt.land.data import Array
from rbsm_opt.land.formulations.statement import new_model
from rbsm_opt.land.market import data_of
from rbsm_opt.land.result import state_of
from rbsm_opt.land.solving import require_memory, resolve
from rbsm_opt.policy.clearing import PolicyConditions
from rbsm_opt.policy.criteria import Criteria, Objective, Rules, read_objective, read_rules
from rbsm_opt.policy.instruments import short_form
from rbsm_opt.policy.menu import Menu, read_scenarios
from rbsm_opt.policy.outcomes import OF_COST, Outcome, Outcomes
from rbsm_opt.policy.over_time import best_programme
from rbsm_opt.policy.program import Program
from rbsm_opt.policy.result import PolicyResult
from rbsm_opt.policy.search import Search, starts_for
from rbsm_opt.policy.selection import label_tuples
from rbsm_opt.policy.settings import INSTRUMENTS, Arguments, PolicySettings
from rbsm_opt.policy.solving import best_policy
from rbsm_opt.policy.variables import OutcomeVariables, assign
from rbsm_opt.policy.worlds import FORMULATION, require_stable
from rbsm_opt.scenarios.common import Start, starting_from
from rbsm_opt.solvers import OWN_SOLVER
from rbsm_opt.solvers.editable import EditableProblem, Seal
from rbsm_opt.solvers.expressions import Quantity
from rbsm_opt.solvers.external import ExternalSolver, self_contained
from rbsm_opt.solvers.program import active, require_ordinary
from rbsm_opt.tables.sections import Document, read_document
from rbsm_opt.words import names

_REMEDY = "It is not the planner's to choose. Add a constraint on `decision`, a quantity or an outcome."
HELD = (
    "This export holds fixed which limits bind, as they do at the optimum. "
    "A cold export leaves that to the solver."
)
USABLE = "gauge", "scaled_decision", "project"  # the variables behind the quantities
QUANTITIES = {
    "located": ("agent", "zone", "type"),
    "units": ("zone", "type"),
    "new_units": ("supplier", "zone", "type"),
    "rent": ("zone", "type"),
    "benefit": ("agent",),
}


@sparing_inputs
def optimize(
    market: Market,
    policy: Document,
    *,
    formulation: str = "auto",
    start: Start = None,
    starts: int | None = None,
    seed: int = 0,
    max_iterations: int | None = None,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    log: bool = False,
) -> Any:
    """The best policy, subject to the market's equilibrium: a local optimum, proved by solving again.

    Parameters
    ----------
    market
        A land market.
    policy
        A TOML file, or a dictionary with the same content. These are its main keys, and `docs/policy.md`
        has the rest.

        - `maximize` or `minimize`: An outcome, such as "welfare", "outlay", "segregation" or "rent".
        - `subsidy`, `construction_subsidy`, `limit`: Lists of what the planner may change. Each has `bounds`,
          any filters such as `"agent": "poor"`, and `by`, such as "zone" for a decision in each zone.
        - `decision`: A list of changes to any other number, each with its `table`, `where` and `bounds`.
        - `scenario`, `discount`: They make it a programme over time, which `docs/policy.md` explains.
        - `constraint`: A list. Each has an `outcome`, any filters and `by`, and `at_least`, `at_most` or
          `equals`.
    formulation
        How the market is stated: "clearing" or "reduced". "auto" chooses as `LandMarket.solve` does.
    start
        Where the search for the market without the policy begins: a result or its folder, or False for a cold
        start. By default, the market's own start.
    starts
        How many policies to search from, 3 by default and at most 1,000. The best optimum is kept.
    seed
        Of the random starts.
    max_iterations
        The limit on iterations, of all starts together. In `reduced`, each policy tried is one.
    solver, solver_options, log
        As in `LandMarket.solve`.

    Returns
    -------
    PolicyResult
        The `decisions`, and the market without them (`baseline`) and with them (`optimum`). For a
        programme it is a `Programme`, in which those two are forecasts.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> policy = {"minimize": "segregation", "subsidy": [{"agent": "poor", "by": "zone", "bounds": [0, 1]}]}
    >>> best = rb.optimize(rb.load("models/prototype"), policy, starts=1)
    >>> bool(best.objective < best.baseline_objective)
    True
    """
    settings, folder = read_document(policy, "policy", PolicySettings)
    counts: dict[str, Any] = {"starts": starts, "seed": seed, "max_iterations": max_iterations}
    given = Arguments.checked(counts | {"formulation": formulation}, "optimize")
    if "scenario" not in settings:
        problem = PolicyProblem(market, policy, formulation=formulation_for(formulation, solver), start=start)
        return problem.solve(**counts, solver=solver, solver_options=solver_options, log=log)
    unused = {"starts": starts, "seed": seed, "solver": solver, "solver_options": solver_options}
    for key in filter(unused.get, unused):
        raise InputError(f"A programme has its own search, from one start, and takes no '{key}'. Remove it.")
    return best_programme(starting_from(market, start), settings, folder, given, log)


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
            raise InputError(f"Policies are for land markets, and this is of kind '{kind}'. Load one.")
        started, market = perf_counter(), starting_from(market, start)
        settings, folder = read_document(policy, "policy", PolicySettings)
        _require_one_period(settings)
        given = Arguments.checked({"formulation": formulation}, "optimize")
        self.formulation = _formulation(given.formulation, market, settings)
        with prefixed("The market has no baseline to improve on.\n", InfeasibleError):
            self.baseline = require_stable(market.solve(FORMULATION))
        require_memory(self.formulation, state_of(self.baseline).economy)
        self._scenarios = read_scenarios(settings, folder, market)
        self._menu = menu = Menu(settings, folder, self.baseline, [one.market for one in self._scenarios])
        economy = menu.openings.widened(menu.space.economy)
        self._outcomes = Outcomes(market, economy, self.baseline.city, menu.instruments)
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
        program, external = self._program(), None
        if solver not in (None, OWN_SOLVER):
            self._require_algebra("go to another solver")
            external = ExternalSolver(solver, max_iterations)
        allowed = given.max_iterations, solver_options or {}, log, external
        search = Search(program, self.formulation, *allowed, build_seconds=perf_counter() - started)
        search.warnings += program.epigraph.warnings
        goal = self._objective if program.criteria.goal.body is self._stated else None
        try:
            return best_policy(search, goal, given.starts, given.seed, started)
        except ConvergenceError as error:
            error.args = ("\n".join([str(error), *program.epigraph.warnings]),)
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
        if self._menu.levels or len(self._scenarios) > 1:
            cause = "A policy with levels, projects or scenarios spans many markets, so it cannot be exported"
            raise InputError(f"{cause}. Give the instruments bounds, and leave out the rest.")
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
        model, program = self.model, self._program()
        criteria, (start,) = program.criteria, starts_for(program, None, 1, 0)
        (world,), (state,) = start.worlds, start.states
        assign(criteria.decided, start.choices[: len(criteria.decided)])
        state = state if cold else world.equilibrium(self.solve()._decided.values)
        self._outcome_variables.show(world.parts_in(state.city))
        expressions = [one.expr for one in criteria.components]
        for part in model.component_map(pyo.Expression).values():
            expressions += dict(part.defined() if isinstance(part, Quantity) else part.items()).values()
        variables, readings = self._outcome_variables.among(expressions)
        market = model.market = new_model(state.economy.data, "clearing")
        response = world.response(readings, world.space)
        conditions = PolicyConditions(market, response, state, criteria.decided, list(variables))
        market.complementarity = pyo.ConstraintList()
        for zero, other in conditions.sides(state):
            if cold:
                market.complementarity.add(zero * other <= 0)
            else:
                zero.fix(0.0)
        program.epigraph.restate(*criteria.components)
        penalty = program.size_of(criteria.decided[n] for n in program.moving)
        criteria.components[0].expr -= criteria.sign * criteria.goal.size * penalty

    def _require_algebra(self, purpose: str) -> None:
        if self.formulation != "clearing":
            cause = f"The formulation {self.formulation} cannot {purpose}, as its market is Python code"
            raise InputError(f"{cause}. Use 'clearing'.")

    def _at_baseline(self, outcome: Outcome) -> Sequence[Array]:
        return outcome.parts(self.baseline.city)

    def _program(self) -> Program:
        """From the objective and the constraints as they stand, measured at the baseline."""
        model, variables = self.model, self._outcome_variables
        goals, constraints, own = self._seal.additions(*map(model.component, USABLE))
        if not goals:
            raise InputError('There is no objective. Add one, such as maximize = "welfare".')
        if len(goals) > 1:
            cause = f"The model has several objectives: {names(one.name for one in goals)}"
            raise InputError(f"{cause}. Deactivate all but one, or add them up.")
        require_ordinary(model)
        for box in active(model, ExternalGreyBoxBlock):
            raise InputError(f"The proof cannot examine the grey box '{box.name}'. State it in algebra.")
        decided = [*model.scaled_decision.values(), *model.project.values()]
        assign(decided, np.zeros(len(decided)))
        variables.show(self._at_baseline)
        criteria = Criteria([*goals, *constraints], own, decided, variables, self._rules)
        return Program(self._menu, self._scenarios, criteria)

    def _add_decisions(self) -> None:
        model, menu, space = self.model, self._menu, self._menu.space
        bounds = dict(enumerate(zip(space.lower, space.upper, strict=True)))
        model.scaled_decision = pyo.Var(list(bounds), bounds=bounds)
        assign(model.scaled_decision.values(), np.clip(0.0, space.lower, space.upper))
        model.project = pyo.Var([one.name for one in menu.settings.project], bounds=(0, 1), initialize=0.0)
        moves = np.fromiter([*model.scaled_decision.values(), *model.project.values()], object) * menu.scale
        self._decisions = dict(zip(menu.keys, menu.of_each("origin") + moves[: len(bounds)], strict=True))
        self._cost = sum((moves * menu.costs)[menu.costs != 0])
        model.decision = Quantity(pyo.Set(initialize=menu.keys, dimen=None), doc="by instrument, then labels")
        model.decision.define(self._decision)

    def _decision(self, *key: str) -> Any:
        return self._decisions[key]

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
        return expression + OF_COST[outcome.kind] * self._cost if outcome.kind in OF_COST else expression

    def _add_policy(self) -> None:
        model, settings = self.model, self._menu.settings
        self._objective = goal = read_objective(settings, self._outcomes)
        if goal is not None:
            model.objective = pyo.Objective(expr=self._sum(goal), sense=getattr(pyo, goal.sense))
        self._stated = goal and model.objective.expr
        model.rule, self._rules = Rules(pyo.Any, doc="the policy's constraints, by name and labels"), {}
        for outcome, origins, rows in read_rules(settings, self._outcomes, self.baseline):
            for n, (row, key) in enumerate(zip(rows, label_tuples(outcome.labels), strict=True)):
                # A mean that the baseline lacks cannot change, though a scenario may have it.
                if np.isfinite(origins[n]) or len(self._scenarios) > 1:
                    body = self._expression(outcome, n) - float(np.nan_to_num(origins[n]))
                    model.rule[row.name, *key] = row.lower, body, row.upper
                    self._rules[row.name, row.where] = replace(row, body=model.rule[row.name, *key].expr)

    def _sum(self, objective: Objective) -> Any:
        return sum(weight * self._expression(outcome) for weight, outcome in objective.terms)


def _require_one_period(settings: PolicySettings) -> None:
    remedy = "Add a scenario and a discount rate, or remove it."
    if "scenario" in settings:
        raise settings.error("scenario", "a programme has no Pyomo model, export or trade-off. Use optimize.")
    if "discount" in settings:
        raise settings.error("discount", f"only a programme has years to discount. {remedy}")
    for key in (*INSTRUMENTS, "constraint", "maximize", "minimize"):
        for section in getattr(settings, key) or ():
            if "period" in [*section.by, *section.to_dict(), *section.to_dict().get("where", ())]:
                raise section.error(None, f"'period' needs a scenario, whose periods it names. {remedy}")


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
