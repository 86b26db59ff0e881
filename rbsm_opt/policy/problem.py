"""The planner's problem: one Pyomo model of decisions, outcomes and the market's equilibrium."""

from __future__ import annotations

import copy
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from os import PathLike
from time import perf_counter
from typing import Any, Literal

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.core import Market, Run
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError, prefixed
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.formulations.statement import new_model
from rbsm_opt.land.market import data_of
from rbsm_opt.land.result import state_of
from rbsm_opt.land.solving import require_memory, resolve
from rbsm_opt.policy import export, proof, reading
from rbsm_opt.policy.choice.menu import read_menu
from rbsm_opt.policy.choice.solving import choose
from rbsm_opt.policy.criteria import Criteria, Rules
from rbsm_opt.policy.impossible import feasible_start
from rbsm_opt.policy.instruments import with_policy
from rbsm_opt.policy.outcomes import OF_COST, Outcome, Outcomes
from rbsm_opt.policy.quantities import quantities_of
from rbsm_opt.policy.reading import Objective, Policy
from rbsm_opt.policy.result import PolicyResult
from rbsm_opt.policy.search import Candidate, Search, state_market
from rbsm_opt.policy.selection import label_tuples
from rbsm_opt.policy.settings import Arguments, PolicySettings
from rbsm_opt.policy.side_by_side import side_by_side
from rbsm_opt.policy.starts import StartingPolicy, starts_for
from rbsm_opt.policy.statement import Statement
from rbsm_opt.policy.variables import OutcomeRows, OutcomeVariables
from rbsm_opt.policy.verdict import Verdict
from rbsm_opt.scenarios.common import starting_from
from rbsm_opt.solvers import IPOPT_NAME, OWN_SOLVER
from rbsm_opt.solvers.editable import EditableProblem, Seal, report_duals
from rbsm_opt.solvers.expressions import Quantity
from rbsm_opt.solvers.external import ExternalSolver
from rbsm_opt.tables.sections import read_document
from rbsm_opt.words import counted, names

Start = LandResult | str | PathLike[str] | Literal[False] | None
_REMEDY = "It is not the planner's to choose. Add a constraint on `decision`, a quantity or an outcome."
QUANTITIES = {
    "located": ("agent", "zone", "type"),
    "units": ("zone", "type"),
    "new_units": ("supplier", "zone", "type"),
    "rent": ("zone", "type"),
    "benefit": ("agent",),
}


class PolicyProblem(EditableProblem):
    """The planner's problem as a Pyomo model, for what a policy file cannot say.

    Add an objective or constraints to `model`, over its quantities and `outcome`s, then `solve`.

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
        self, market: Market, policy: Policy, *, formulation: str = "auto", start: Start = None
    ) -> None:
        if not isinstance(market, LandMarket):
            kind = market.kind if isinstance(market, Market) else type(market).__name__
            raise InputError(
                f"Policies are optimised for land markets, and this is of kind '{kind}'. Load a land model."
            )
        started, market = perf_counter(), starting_from(market, start)
        self._settings, folder = read_document(policy, "policy", PolicySettings)
        given = Arguments.checked({"formulation": formulation}, "optimize")
        self.formulation = resolve(given.formulation, data_of(market))
        with prefixed("The market has no baseline to improve on.\n", InfeasibleError):
            self.baseline = proof.require_stable(market.solve(proof.FORMULATION))
        require_memory(self.formulation, state_of(self.baseline).economy)
        self._menu = read_menu(self._settings, folder, self.baseline)
        self._space = self._menu.space
        economy = self._menu.frame.openings.widened(self._space.economy)
        self._outcomes = Outcomes(market, economy, quantities_of(self.baseline))
        super().__init__(new_model(economy.data, "planner"))
        self._seal = Seal(self.model, _REMEDY, takes_objective=True)
        self._outcome_variables = OutcomeVariables(self.model, self._outcomes.baseline)
        self._add_decisions()
        self._add_quantities()
        self._add_policy()
        if self._menu.is_plain:
            state_market(self.model, self.formulation, self._starts(1, 0)[0], OutcomeRows([]))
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
        starts, seed = given.starts, given.seed
        if not isinstance(solver_options, Mapping | None):
            raise InputError("solver_options must be a dictionary, such as {'tol': 1e-10}.")
        model, before = self.model, self._outcomes.baseline
        criteria, external = self._criteria(), None
        if solver not in (None, OWN_SOLVER):
            self._require_algebra("go to another solver")
            external = ExternalSolver(solver, max_iterations)
        verdict = Verdict(
            self._menu,
            self.baseline,
            self._outcomes,
            criteria,
            self._outcome_variables,
            self._goal(),
            self._statement(criteria),
        )
        if not self._menu.is_plain:
            if solver_options or log:
                raise self._settings.error(
                    None, "IPOPT has no part in levels, projects or [robust]. Leave out its log and options."
                )
            with criteria.naming_kinks():
                return choose(verdict, model, given, started)
        search = Search(
            model,
            self.formulation,
            before,
            self._outcome_variables,
            criteria,
            given.max_iterations,
            solver_options or {},
            log,
            external,
        )
        with self._seal.lifted(), criteria.naming_kinks():
            found = self._candidates(search, self._starts(starts, seed))
            found, optimality = proof.best_optimum(self.baseline, search, found, seed)
        best = found[0]
        optimum, distance = proof.prove(self.baseline, best, model, self._outcome_variables)
        for row in criteria.rows:
            if not row.is_met:
                raise ConvergenceError(
                    f"The policy found fails its proof: {row}, and the market gives {row.value:.8g}. "
                    "Try the other formulation.",
                    residuals={row.name: row.miss / row.size},
                )
        self._best = StartingPolicy(best.space, best.decisions, best.state)
        report_duals(
            self.model, zip(criteria.components[1:], (criteria.sign * best.prices).tolist(), strict=True)
        )
        warnings = [*proof.doubts(self.baseline, optimum, seed), *dict.fromkeys(search.warnings)]
        run = Run(
            self.formulation,
            external.name if external else IPOPT_NAME,
            search.iterations,
            perf_counter() - started,
            self._build_seconds + search.build_seconds,
            *search.size,
            tuple(search.history),
        )
        return verdict.result(
            optimum, found, starts, warnings, run=run, agreement=distance, optimality=optimality
        )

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
        self._require_algebra("be exported")
        twin = copy.deepcopy(self)
        criteria = twin._criteria()
        if not cold:
            twin.solve()
        start, baseline = twin._starts(1, 0)[0] if cold else twin._best, twin._outcomes.baseline
        export.state_program(twin.model, twin._outcome_variables, criteria, baseline, start, cold)
        twin._seal.renew()  # which drops the rules, as they cannot be pickled
        return export.exported(twin.model, cold)

    def _require_algebra(self, purpose: str) -> None:
        if not self._menu.is_plain:
            raise InputError(
                f"A policy with levels, projects or scenarios is a search over many markets, so it cannot "
                f"{purpose}. Give the instruments bounds, and leave out the rest."
            )
        if self.formulation != "clearing":
            raise InputError(
                f"The formulation {self.formulation} cannot {purpose}, since its market is a grey box of "
                "Python code. Use 'clearing'."
            )

    def _criteria(self) -> Criteria:
        """The objective and the constraints as they stand, measured at the baseline."""
        model = self.model
        additions = self._seal.additions(*map(model.component, ("gauge", "scaled_decision", "project")))
        if model.component("search") is not None:
            raise InputError("The solver needs the name 'search' for itself. Rename your component.")
        if not additions[0]:
            raise InputError('There is no objective. Add one, such as maximize = "welfare".')
        self._outcome_variables.show(self._outcomes.baseline)
        proof.load(model, 0 * self._space.scale, [(one, 0.0) for one in model.project.values()])
        return Criteria(*additions)

    def _starts(self, count: int, seed: int) -> list[StartingPolicy]:
        if found := list(starts_for(self._space, self.baseline, count, seed)):
            return found
        mildest = self._space.by_instrument(self._space.mildest)
        with prefixed("Even the mildest limits within the bounds are too tight.\n", InfeasibleError):
            with_policy(self.baseline.market, mildest).check()
        raise ConvergenceError(
            "The market has no equilibrium to start from within these bounds. Let them include 0."
        )

    def _candidates(self, search: Search, starts: list[StartingPolicy]) -> list[Candidate]:
        """If the first start fails, the constraints may be at fault, so that is settled before the others."""
        with side_by_side(search, starts[1:]) as others:
            first = search.run(starts[0])
            if first is None and search.remaining > 0:
                search.criteria.tangents.require_defined()
                feasible = feasible_start(search, self.baseline, starts)
                first = feasible and search.run(feasible)
            found = [first, *others]
        if any(found):
            return list(filter(None, found))
        remedy = "Try more starts, narrower bounds or the other formulation."
        if unmet := list(dict.fromkeys(row.name for row in search.criteria.rows if not row.is_met)):
            remedy = f"The search ended without meeting {names(unmet)}. {remedy}"
        raise ConvergenceError(
            f"No optimum found ({self.formulation}, {IPOPT_NAME}, "
            f"{counted(search.iterations, 'iteration')}): "
            f"{search.status}. {remedy if search.remaining > 0 else 'Raise max_iterations.'}",
            iterations=search.iterations,
        )

    def _goal(self) -> Objective | None:
        """The policy's objective, unless the user has changed it."""
        stated = self.model.component("objective")
        unchanged = (
            self._objective
            and stated is not None
            and stated.active
            and getattr(stated, "expr", None) is self._stated
        )
        return self._objective if unchanged else None

    def _statement(self, criteria: Criteria) -> Statement:
        """Without the policy's rules that stand as they were read, since any market can read those anew."""
        now = defaultdict(list)
        for row, component in zip(criteria.rows, criteria.components[1:], strict=True):
            now[row.name].append(id(component.expr))
        rules = [name for name, stated in self._rules.items() if now[name] == list(map(id, stated))]
        decided = [*self.model.scaled_decision.values(), *self.model.project.values()]
        scale = np.append(self._space.scale, np.ones(len(self._menu.projects)))
        return Statement(criteria, rules, decided, scale, self._outcome_variables)

    def _add_decisions(self) -> None:
        model, space = self.model, self._space
        model.scaled_decision = pyo.Var(
            range(len(space.scale)),
            bounds=lambda m, n: (space.lower[n], space.upper[n]),
            initialize=dict(enumerate(space.mildest)),
        )
        model.project = pyo.Var([one.name for one in self._menu.projects], bounds=(0, 1), initialize=0.0)
        keys = space.keys
        self._decisions = {key: n for n, key in enumerate(keys)}
        model.decision = Quantity(
            pyo.Set(initialize=keys, dimen=None), doc="by instrument, then the labels of its `by`"
        )
        model.decision.define(self._decision)

    def _decision(self, *key: str) -> Any:
        n = self._decisions[key]
        return float(self._space.scale[n]) * self.model.scaled_decision[n]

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
        for one in self._menu.projects if outcome.kind in OF_COST else ():
            expression = expression + OF_COST[outcome.kind] * one.cost * self.model.project[one.name]
        return expression

    def _add_policy(self) -> None:
        model = self.model
        self._objective = reading.read_objective(self._settings, self._outcomes)
        if self._objective is not None:
            model.objective = pyo.Objective(
                expr=self._sum(self._objective), sense=getattr(pyo, self._objective.sense)
            )
            self._stated = model.objective.expr
        model.rule = Rules(pyo.Any, doc="the policy's constraints, by name and labels")
        self._rules: dict[str, list[Any]] = defaultdict(list)
        for rule in reading.read_rules(self._settings, self._outcomes):
            for n, key in enumerate(label_tuples(rule.outcome.labels)):
                # A mean that the baseline lacks cannot change, though a scenario may have it.
                if np.isfinite(rule.origin[n]) or self._menu.scenarios:
                    body = self._expression(rule.outcome, n) - float(np.nan_to_num(rule.origin[n]))
                    model.rule[rule.name, *key] = rule.lower, body, rule.upper
                    self._rules[rule.name].append(model.rule[rule.name, *key].expr)

    def _sum(self, objective: Objective) -> Any:
        return sum(weight * self._expression(outcome) for weight, outcome in objective.terms)


@sparing_inputs
def optimize(
    market: Market,
    policy: Policy,
    *,
    formulation: str = "auto",
    start: Start = None,
    starts: int | None = None,
    seed: int = 0,
    max_iterations: int | None = None,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    log: bool = False,
) -> PolicyResult:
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
        - `constraint`: A list. Each has an `outcome`, any filters and `by`, and `at_least`, `at_most` or
          `equals`.
    formulation
        How the market is stated: "clearing" or "reduced". "auto" chooses as `LandMarket.solve` does.
    start
        Where the search for the market without the policy begins: a result or its folder, or False for a cold
        start. By default, the market's own start.
    starts
        How many policies to search from, 3 by default. The best optimum is kept.
    seed
        Of the random starts.
    max_iterations
        The solver's limit on iterations.
    solver, solver_options, log
        As in `LandMarket.solve`.

    Returns
    -------
    PolicyResult
        The `decisions`, and the market without them (`baseline`) and with them (`optimum`).

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> policy = {"minimize": "segregation", "subsidy": [{"agent": "poor", "by": "zone", "bounds": [0, 1]}]}
    >>> best = rb.optimize(rb.load("models/prototype"), policy, starts=1)
    >>> bool(best.objective < best.baseline_objective)
    True
    """
    return problem_for(market, policy, formulation, start, solver).solve(
        starts=starts,
        seed=seed,
        max_iterations=max_iterations,
        solver=solver,
        solver_options=solver_options,
        log=log,
    )


def problem_for(market: Market, policy: Policy, formulation: str, start: Start, solver: Any) -> PolicyProblem:
    """With `auto` read as a formulation that this solver can take."""
    if formulation == "auto" and isinstance(market, LandMarket):  # the problem refuses any other
        formulation = resolve(formulation, data_of(market), solver)
    return PolicyProblem(market, policy, formulation=formulation, start=start)
