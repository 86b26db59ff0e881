"""How outcomes respond to a subsidy, limit, count or taste, by implicit differentiation of the equilibrium.

With residuals F(y, p) = 0, an outcome moves by O_p - O_y F_y^-1 F_p. Nothing is solved again.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.land import LandResult
from rbsm_opt.land.inputs.data import Array
from rbsm_opt.land.numerics.jacobian import active_jacobian
from rbsm_opt.land.numerics.point import inequalities
from rbsm_opt.land.numerics.scaling import Economy
from rbsm_opt.land.numerics.state import State
from rbsm_opt.policy.derivatives import Chain, Derivatives
from rbsm_opt.policy.instruments import KEYS, instrument_of
from rbsm_opt.policy.levers import Levers
from rbsm_opt.policy.outcomes import Outcome, Outcomes
from rbsm_opt.policy.proof import quantities_of
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.response import through_market
from rbsm_opt.policy.selection import Selection, cluster_grid, label_index
from rbsm_opt.policy.vectors import Matrix, Seeds, Traced, numbers
from rbsm_opt.tables import Settings

PARAMETERS = {**KEYS, "count": ("agent",), "taste": ("agent", "of")}
STEP = 1e-5  # scaled, for the partial derivatives by a count or a taste
Move = Callable[[float], Economy]


def sensitivities(
    result: LandResult, of: str | Mapping[str, Any], to: str | Mapping[str, Any]
) -> pd.DataFrame:
    """The derivative of each group of an outcome (rows) by each group of a parameter (columns).

    `of` is an outcome's name, or a dictionary with `outcome` and its options. `to` is a parameter's name,
    or a dictionary with `parameter`, filters and `by`. Limits that bind are taken to go on binding.
    """
    if not isinstance(result, LandResult):
        raise InputError(
            f"Sensitivities start from a land market's equilibrium, not a {type(result).__name__}. "
            "Pass market.solve(), or a policy's `optimum`."
        )
    if result._data.quotas:
        raise InputError(
            "This result has added constraints, which sensitivities do not follow. Solve without."
        )
    state, economy = result._state, result._state.economy
    wanted = Settings.of({"outcome": of} if isinstance(of, str) else of, "of")
    settings = Settings.of({"parameter": to} if isinstance(to, str) else to, "to")
    outcome = Outcomes(result.market, economy, quantities_of(result)).read(wanted)
    kind = settings.text("parameter", choices=PARAMETERS)
    settings.only("parameter", "by", *PARAMETERS[kind])
    if kind in KEYS:
        instrument = instrument_of(kind, kind, settings, economy)
        selection, levers = instrument.selection, Levers(economy, [instrument])
        slopes = _responses(levers, state, outcome) / levers.scale
        if kind == "limit":
            slopes[:, instrument.matrix @ economy.layout.closing > 0] = np.nan
    else:
        selection = Selection(settings, cluster_grid(economy))
        groups = selection.matrix.toarray()
        moves = [(_count if kind == "count" else _taste)(result, settings, group) for group in groups]
        direct, residuals = map(
            np.transpose, zip(*(_partials(state, outcome, *move) for move in moves), strict=True)
        )
        slopes = direct + _responses(Levers(economy), state, outcome, residuals)
    return pd.DataFrame(
        slopes, label_index(outcome.labels, outcome.title), label_index(selection.labels, kind)
    )


@np.errstate(all="ignore")
def _responses(levers: Levers, state: State, outcome: Outcome, shifts: Array | None = None) -> Array:
    """Total derivatives by the decisions, or else the response to given shifts in the residuals."""
    derivatives, matrix = Derivatives(Chain(levers, state), state), active_jacobian(state)
    quantities = Quantities.at(levers, state)
    slack = inequalities(state.economy) & (state.point.vector() <= state.residuals.vector())
    forcing = sparse.csr_array(derivatives.residuals_by_decisions() if shifts is None else shifts)
    forcing = sparse.csr_array(forcing * ~slack[:, None])

    def gradient(vector: Traced) -> Matrix:
        seeds: Seeds = {}
        vector.pull(sparse.eye_array(len(vector.value), format="csr"), seeds)
        return derivatives.of(seeds)

    def at_given_b3(rows: Matrix) -> Array:
        indirect = through_market(rows[:, levers.unknowns], matrix, forcing)
        return rows[:, levers.decisions].toarray() - indirect if shifts is None else -indirect

    b3, parts = at_given_b3(gradient(quantities.rent_gap)), outcome.parts(quantities)
    top, *bottom = (at_given_b3(rows) + rows[:, levers.b3] @ b3 for rows in map(gradient, parts))
    if not bottom:
        return top
    return (top - outcome.values(quantities)[:, None] * bottom[0]) / numbers(parts[1])[:, None]


def _partials(state: State, outcome: Outcome, move: Move, step: float) -> tuple[Array, Array]:
    """O_p and F_p at the given unknowns, by central differences of their formulas."""
    levers, ends = Levers(state.economy), [State(move(change), state.point) for change in (step, -step)]
    values = [outcome.values(Quantities.at(levers, end)) for end in ends]
    residuals = [end.residuals.vector() for end in ends]
    return (values[0] - values[1]) / (2 * step), (residuals[0] - residuals[1]) / (2 * step)


def _count(result: LandResult, settings: Settings, group: Array) -> tuple[Move, float]:
    """One more agent, shared among the group's clusters by their counts."""
    economy, layout = result._state.economy, result._layout
    shortage = layout.shortage[layout.submarket[economy.scaling.agents]]
    if (group * (shortage == 0)).any():
        raise settings.error(
            None,
            "the stock exactly houses these agents, so one more and one fewer differ in kind. Solve again.",
        )
    size = group @ economy.counts
    added = group * economy.counts / size / economy.scaling.unit

    def move(change: float) -> Economy:
        built = change * added @ (shortage > 0) * economy.totals / economy.totals.sum()
        return replace(economy, counts=economy.counts + change * added, totals=economy.totals + built)

    return move, STEP * size * economy.scaling.unit


def _taste(result: LandResult, settings: Settings, group: Array) -> tuple[Move, float]:
    """A rise of one in the hedonic price of the attribute `of`."""
    economy, name = result._state.economy, settings.text("of")
    data, names = economy.data, economy.data.attributes.names
    tastes = np.zeros(economy.tastes.shape)
    if name in names:
        tastes[:, names.get_loc(name)] = (
            data.mu * group * economy.scaling.attribute_scale[names.get_loc(name)]
        )
        bids = tastes @ economy.neighbourhoods.origin
    else:
        bids = data.mu * result.market.attribute(name).to_numpy()[..., None] * group

    def move(change: float) -> Economy:
        return replace(economy, bids=economy.bids + change * bids, tastes=economy.tastes + change * tastes)

    if economy.anticipation and tastes.any() and economy.totals.size and not economy.adjusts_costs:
        raise settings.error("of", "suppliers anticipate, but all such tastes are 0. Start from a small one.")
    return move, STEP / (max(np.abs(bids).max(), np.abs(tastes).max(initial=0.0)) or 1.0)
