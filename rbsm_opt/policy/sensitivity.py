"""How outcomes respond to any number of the model, by implicit differentiation of the equilibrium.

Nothing is solved again. `response` has the formula.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.land import LandResult
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.market import data_of
from rbsm_opt.land.result import state_of
from rbsm_opt.land.solving import equilibrium_near
from rbsm_opt.land.starts import warm_start
from rbsm_opt.land.system import State, inequalities
from rbsm_opt.policy.criteria import TOLERANCE
from rbsm_opt.policy.instruments import (
    DecisionSpace,
    Instrument,
    edited,
    effects_of,
    instruments_of,
    selection_of,
    short_form,
)
from rbsm_opt.policy.outcomes import ABSOLUTE, OF_COST, Outcome, Outcomes
from rbsm_opt.policy.response import Derivatives, Response
from rbsm_opt.policy.result import FREE_ENTRY, assumption, is_held
from rbsm_opt.policy.selection import Openings, Selection, cluster_grid, label_index, require_known
from rbsm_opt.policy.settings import KEYS, PARAMETERS, DecisionSettings, OutcomeSettings, ParameterSettings
from rbsm_opt.policy.worlds import require_stable
from rbsm_opt.scenarios.markets import incomparable

NUDGE = 0.01  # the range over which the model is read for the slopes of any other number
STEP = 1e-5  # scaled, for the partial derivatives by a count or a taste
Move = Callable[[float], Economy]


def sensitivities(
    result: LandResult, of: str | Mapping[str, Any], to: str | Mapping[str, Any]
) -> pd.DataFrame:
    """How fast an outcome changes with a parameter.

    Parameters
    ----------
    result
        A land market's stable equilibrium, without added constraints.
    of
        An outcome's name, or a dictionary with `outcome` and its options.
    to
        "subsidy", "construction_subsidy", "limit", "count" or "taste"; or a dictionary with one of them as
        `parameter`, filters and `by`. For any other number, a dictionary like a policy's `[[decision]]`,
        without its bounds.

    Returns
    -------
    DataFrame
        The derivative of each group of the outcome (rows) by each group of the parameter (columns).
        It is NaN where there is none, and `attrs["note"]` then says why.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> result = rb.load("models/prototype").solve()
    >>> slopes = sensitivities(result, "welfare", {"parameter": "limit", "regulation": "land", "by": "zone"})
    >>> slopes.loc["welfare"].round(2).to_dict()
    {'centre': 0.12, 'north': 0.0, 'east': 0.13, 'south': 0.0, 'west': 0.0}
    """
    if not isinstance(result, LandResult):
        raise InputError(
            f"Sensitivities start from a land market's equilibrium, not a {type(result).__name__}. "
            "Pass market.solve(), or a policy's `optimum`."
        )
    if data_of(result).quotas:
        raise InputError(
            "This result has added constraints, which sensitivities do not follow. Solve without."
        )
    state, economy = state_of(require_stable(result)), state_of(result).economy
    wanted = OutcomeSettings.checked({"outcome": of} if isinstance(of, str) else of, "of")
    settings, kind = _parameter(to)
    moves, here, other, unlike = list[tuple[Move, float]](), 0.0, None, None
    if isinstance(settings, DecisionSettings) and kind == "decision":
        (one,), economy = instruments_of([(kind, kind, settings)], result.market, economy, Openings([]))
        labels, space = one.labels, DecisionSpace.of(economy, [one])
        unlike = incomparable(result.market, other := edited(result.market, [one]))
        here, state = float(space.lower[0]), _state_in(space.economy_at(space.lower), result)
    else:
        require_known(settings, result.market, "by", *PARAMETERS[kind])
        if kind in KEYS:
            selection = selection_of(kind, settings, result.market, economy)
            far, matrix = np.full(len(selection), np.inf), effects_of(settings, selection, result.market)
            one = Instrument(kind, kind, -far, far, selection=selection, matrix=matrix)
            space = DecisionSpace.of(economy, [one])
        else:
            selection = Selection(settings, cluster_grid(economy), result.market)
            space, groups = DecisionSpace.of(economy), selection.matrix.toarray()[:, economy.scaling.agents]
            moves = [(_count if kind == "count" else _taste)(result, settings, one) for one in groups]
            unlike = f"the {kind}s" if (wanted.outcome, kind) != ("benefit", "count") else None
        labels = selection.labels
    outcome = Outcomes(result.market, economy, result.city, other).read(wanted)

    def slopes_with(slack: Mask) -> Array:
        found = Derivatives(
            Response(space, outcome.values, zones=outcome.zones), state, here + 0 * space.scale, slack
        )
        return (
            np.transpose([_slopes_along(found, outcome, *one) for one in moves])
            if moves
            else found.matrix() / space.scale
        )

    # A limit that only just binds has a slack on one side and a price on the other.
    slack, free = state.residuals.vector() > TOLERANCE, state.point.vector() <= TOLERANCE
    slopes, notes = slopes_with(free), []
    if outcome.kind in ABSOLUTE and is_held(result):
        notes.append(f"This assumes that {assumption(result)}. {FREE_ENTRY}")
    if (slack != free)[inequalities(economy)].any():
        slopes[np.abs(slopes_with(slack) - slopes) > 1e-4 * np.abs(slopes).max() + 1e-9] = np.nan
    if kind == "limit":
        slopes[:, selection.matrix @ economy.layout.closing > 0] = np.nan
    if isinstance(settings, DecisionSettings):
        slopes += OF_COST.get(outcome.kind, 0.0) * settings.cost
    if unlike and outcome.kind in ("welfare", "benefit"):
        slopes[:] = np.nan
        notes = [f"Blank, since {outcome.kind} cannot be compared between cities that differ in {unlike}."]
    elif np.isnan(slopes).any():
        notes.append(
            "Blank where a limit or a cap only just binds or leaves no room, so a rise and a fall differ."
        )
    table = pd.DataFrame(slopes, label_index(outcome.labels, outcome.title), label_index(labels, kind))
    if notes:
        table.attrs["note"] = " ".join(notes)
    return table


def _parameter(to: str | Mapping[str, Any]) -> tuple[Any, str]:
    """Its settings and its kind."""
    if not (isinstance(to, Mapping) and {"table", "setting"} & set(to)):
        settings = ParameterSettings.checked({"parameter": to} if isinstance(to, str) else to, "to")
        return settings, settings.parameter
    none = float(to.get("operation") == "times")
    decision = DecisionSettings.checked(
        {**to, "bounds": [none, none + NUDGE], "levels": None, "choose": None}, "to"
    )
    if decision.operation == "set":
        raise decision.error("operation", 'a slope is that of a change. Use "add" or "times".')
    return decision, short_form(decision)


def _state_in(economy: Economy, result: LandResult) -> State:
    """The result's equilibrium, in the same market on another scale."""
    if (state := equilibrium_near(economy, warm_start(economy, result))) is None:
        raise ConvergenceError("The equilibrium was not found again, so its slopes are not known.")
    return state


def _slopes_along(derivatives: Derivatives, outcome: Outcome, move: Move, step: float) -> Array:
    """The partial derivatives at the given unknowns are central differences of their formulas."""
    space, point = derivatives.response.space, derivatives.state.point
    ends = [State(move(change), point) for change in (step, -step)]
    direct = np.subtract(*(outcome.values(end.city) for end in ends))
    residuals = np.subtract(*(end.residuals.vector() for end in ends))
    return (direct + derivatives.of_outcomes(derivatives.shift(residuals), space.scale)) / (2 * step)


def _count(result: LandResult, settings: ParameterSettings, group: Array) -> tuple[Move, float]:
    """One more agent, shared among the group's clusters by their counts."""
    economy, data = state_of(result).economy, data_of(result)
    layout = economy.layout
    parts = layout.submarket[economy.scaling.agents]
    shortage = layout.shortage[parts]
    if (group * (shortage == 0) * ~(layout.builds | layout.adjusts)[parts]).any():
        raise settings.error(
            None,
            "the stock exactly houses these agents, so one more and one fewer differ in kind. Solve again.",
        )
    size = group @ economy.counts
    added = group * economy.counts / size / economy.scaling.unit

    def move(change: float) -> Economy:
        built = change * added @ (shortage > 0) * economy.totals / economy.totals.sum()
        more = np.zeros(len(data.counts))
        more[economy.scaling.agents] = change * added * economy.scaling.unit
        return replace(
            economy,
            data=replace(data, counts=data.counts + more),
            counts=economy.counts + change * added,
            totals=economy.totals + built,
            rent_groups=[
                replace(one, units=one.units + float(more @ one.agents)) for one in economy.rent_groups
            ],
        )

    return move, STEP * size * economy.scaling.unit


def _taste(result: LandResult, settings: ParameterSettings, group: Array) -> tuple[Move, float]:
    """A rise of one in the hedonic price of the attribute `of`."""
    economy, name = state_of(result).economy, settings.required("of")
    data, names = economy.data, economy.data.attributes.names
    whose = np.bincount(economy.scaling.agents, group, len(data.agents))
    on_tastes = np.outer(whose, names == name)  # in money, like `on_bids`
    on_bids = (0 * data.stock if name in names else result.market.attribute(name).to_numpy())[
        ..., None
    ] * whose
    tastes = data.mu * on_tastes[economy.scaling.agents] * economy.scaling.attribute_scale
    bids = data.mu * on_bids[..., economy.scaling.agents] + tastes @ economy.neighbourhoods.origin

    def move(change: float) -> Economy:
        attributes = replace(data.attributes, tastes=data.attributes.tastes + change * on_tastes)
        return replace(
            economy,
            data=replace(data, bids=data.bids + change * on_bids, attributes=attributes),
            bids=economy.bids + change * bids,
            tastes=economy.tastes + change * tastes,
        )

    return move, STEP / (max(np.abs(bids).max(), np.abs(tastes).max(initial=0.0)) or 1.0)
