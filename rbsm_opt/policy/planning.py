"""`optimize`: the best policy for one equilibrium, or the best programme over a forecast."""

from collections.abc import Mapping
from typing import Any

from rbsm_opt.core import Market
from rbsm_opt.core.writing import sparing_inputs
from rbsm_opt.errors import InputError
from rbsm_opt.policy.over_time import best_programme
from rbsm_opt.policy.problem import PolicyProblem, Start, formulation_for
from rbsm_opt.policy.settings import Arguments, PolicySettings
from rbsm_opt.scenarios.common import starting_from
from rbsm_opt.tables.sections import Document, read_document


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
