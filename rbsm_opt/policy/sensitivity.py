"""How outcomes respond to any number of the model, by implicit differentiation of the equilibrium.

Nothing is solved again. `response` has the formula.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.data import Array, Mask
from rbsm_opt.land.economy import Economy
from rbsm_opt.land.market import data_of
from rbsm_opt.land.result import FREE_ENTRY, state_of
from rbsm_opt.land.solving import equilibrium_near
from rbsm_opt.land.starts import warm_start
from rbsm_opt.land.system import inequalities
from rbsm_opt.policy.criteria import TOLERANCE
from rbsm_opt.policy.curves import Curves, Numbers
from rbsm_opt.policy.instruments import (
    ADDING,
    Instrument,
    edited,
    instruments_of,
    selecting,
    short_form,
)
from rbsm_opt.policy.numbers import Edits
from rbsm_opt.policy.outcomes import ABSOLUTE, OF_COST, Outcomes
from rbsm_opt.policy.response import Derivatives, Response
from rbsm_opt.policy.result import assumption, is_held
from rbsm_opt.policy.selection import Openings, Selection, grid_of, require_known
from rbsm_opt.policy.settings import KEYS, PARAMETERS, DecisionSettings, OutcomeSettings, ParameterSettings
from rbsm_opt.policy.space import DecisionSpace
from rbsm_opt.policy.worlds import require_stable
from rbsm_opt.scenarios.markets import incomparable

NUDGE = 0.01  # the range over which the model is read for the slopes of any other number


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
        cause = f"Sensitivities start from a land market's equilibrium, not a {type(result).__name__}"
        raise InputError(f"{cause}. Pass market.solve(), or a policy's `optimum`.")
    if data_of(result).quotas:
        raise InputError("Sensitivities do not follow this result's added constraints. Solve without them.")
    state: Any = state_of(require_stable(result))
    market, economy = result.market, state.economy
    wanted = OutcomeSettings.checked({"outcome": of} if isinstance(of, str) else of, "of")
    settings, kind = _parameter(to, market)
    if kind in KEYS:
        one = selecting(Instrument(kind, kind, *np.array([[-np.inf], [np.inf]])), settings, market, economy)
    elif kind == "decision":
        (one,), economy = instruments_of([(kind, kind, settings)], market, economy, Openings([]))
    else:
        one = _of_clusters(settings, result)
    space, decided = DecisionSpace.of(economy, [one]), [one] if kind == "decision" else []
    here = space.lower if decided else 0 * space.scale
    if decided:  # the same market, on another scale
        state = equilibrium_near(scaled := space.economy_at(here), warm_start(scaled, result))
    if state is None:
        raise ConvergenceError("The equilibrium was not found again, so its slopes are not known.")
    outcome = Outcomes(market, economy, result.city, decided).read(wanted)

    def slopes_with(slack: Mask) -> Array:
        response = Response(space, outcome.values, zones=outcome.zones)
        return Derivatives(response, state, here, slack).matrix() / space.scale

    # A limit that only just binds has a slack on one side and a price on the other.
    slack, free = state.residuals.vector() > TOLERANCE, state.point.vector() <= TOLERANCE
    slopes, notes = slopes_with(free), []
    if outcome.kind in ABSOLUTE and is_held(result):
        notes.append(f"This assumes that {assumption(result)}. {FREE_ENTRY}")
    if (slack != free)[inequalities(economy)].any():
        slopes[np.abs(slopes_with(slack) - slopes) > 1e-4 * np.abs(slopes).max() + 1e-9] = np.nan
    if kind == "limit":
        slopes[:, one.selection.matrix @ economy.layout.closing > 0] = np.nan
    if isinstance(settings, DecisionSettings):
        slopes += OF_COST.get(outcome.kind, 0.0) * settings.cost
    unlike = f"the {kind}s" if kind == "taste" or (kind, outcome.kind) == ("count", "welfare") else None
    unlike = incomparable(market, edited(market, decided)) if decided else unlike
    if unlike and outcome.kind in ("welfare", "benefit"):
        slopes[:] = np.nan
        notes = [f"Blank, since {outcome.kind} cannot be compared between cities that differ in {unlike}."]
    elif np.isnan(slopes).any():
        notes.append("Blank where a limit or a cap only just binds or has no room: a rise and a fall differ.")
    table = pd.DataFrame(slopes, _index(outcome.labels, outcome.title), _index(one.labels, kind))
    if notes:
        table.attrs["note"] = " ".join(notes)
    return table


def _parameter(to: str | Mapping[str, Any], market: LandMarket) -> tuple[Any, str]:
    """Its settings and its kind."""
    if not (isinstance(to, Mapping) and {"table", "setting"} & set(to)):
        settings = ParameterSettings.checked({"parameter": to} if isinstance(to, str) else to, "to")
        require_known(settings, market, "by", *PARAMETERS[settings.parameter])
        return settings, settings.parameter
    none = float(to.get("operation") == "times")
    bounds = {"bounds": [none, none + NUDGE], "levels": None, "choose": None}
    if (decision := DecisionSettings.checked({**to, **bounds}, "to")).operation == "set":
        raise decision.error("operation", 'a slope is that of a change. Use "add" or "times".')
    return decision, short_form(decision)


def _of_clusters(settings: ParameterSettings, result: LandResult) -> Instrument:
    """Counts and tastes move the economy's numbers along straight lines, so one step gives their `Curves`.

    To read the model again for each cluster, as for other numbers, would take far longer.
    """
    economy, raised = state_of(result).economy, _count if settings.parameter == "count" else _taste
    groups, numbers = Selection(settings, grid_of("clusters", economy), result.market), Numbers(economy)
    rises = (numbers.rise(raised(result, settings, whose)) for whose in groups.matrix.toarray())
    curves = Curves(numbers.shapes, [sparse.csr_array(one[None]) for one in rises])
    edits = Edits(ADDING, groups.labels, (), -1.0, 1.0, curves)
    each = np.ones(len(groups.labels))
    return Instrument("decision", settings.parameter, -each, each, edits=edits)


def _count(result: LandResult, settings: ParameterSettings, whose: Array) -> Economy:
    """With one more agent, shared among these clusters by their counts."""
    economy, data = state_of(result).economy, data_of(result)
    layout, more = economy.layout, whose * data.counts / (whose @ data.counts)
    if whose @ ((layout.shortage == 0) & ~layout.builds & ~layout.adjusts)[layout.submarket]:
        cause = "the stock exactly houses these agents, so one more and one fewer differ in kind"
        raise settings.error(None, f"{cause}. Solve again.")
    added = more / economy.scaling.unit
    built = added @ (layout.shortage > 0)[layout.submarket] * economy.totals / economy.totals.sum()
    groups = [replace(one, units=one.units + float(more @ one.agents)) for one in economy.rent_groups]
    counts, data = economy.counts + added[economy.scaling.agents], replace(data, counts=data.counts + more)
    return replace(economy, data=data, counts=counts, totals=economy.totals + built, rent_groups=groups)


def _taste(result: LandResult, settings: ParameterSettings, whose: Array) -> Economy:
    """With a rise of one in these clusters' hedonic price of the attribute `of`."""
    economy, name = state_of(result).economy, settings.required("of")
    data, live, names = economy.data, economy.scaling.agents, economy.data.attributes.names
    fixed = 0 * data.stock if name in names else result.market.attribute(name).to_numpy()
    on_tastes, on_bids = np.outer(whose, names == name), fixed[..., None] * whose  # in money
    tastes = data.mu * on_tastes[live] * economy.scaling.attribute_scale
    bids = economy.bids + data.mu * on_bids[..., live] + tastes @ economy.neighbourhoods.origin
    attributes = replace(data.attributes, tastes=data.attributes.tastes + on_tastes)
    moved = replace(data, bids=data.bids + on_bids, attributes=attributes)
    return replace(economy, data=moved, bids=bids, tastes=economy.tastes + tastes)


def _index(labels: pd.DataFrame, lone: str) -> pd.Index:
    """The groups as a pandas index. A single group without keys goes by the name `lone`."""
    if labels.shape[1] > 1:
        return pd.MultiIndex.from_frame(labels)
    return pd.Index(labels.iloc[:, 0]) if labels.shape[1] else pd.Index([lone])
