"""Users' constraints that repeat what the market's balances and earlier equalities already fix."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import norm, splu

from rbsm_opt.land.inputs.data import Array, LandData
from rbsm_opt.land.model.submarkets import Layout, layout_of

DEPENDENT = 1e-10  # the squared length of a unit row's own part, below which it has none


def with_implied_marked(data: LandData) -> LandData:
    """Such a quota has no price of its own: any would do, and would shift bid levels by as much."""
    own = _free_parts(data, layout_of(data))
    implied = np.zeros(len(own), bool)
    for k in sorted(range(len(own)), key=lambda k: not data.quotas[k].equality):
        implied[k] = own[k, k] < DEPENDENT
        if data.quotas[k].equality and not implied[k]:
            own -= np.outer(own[k], own[k]) / own[k, k]
    quotas = (replace(quota, implied=bool(flag)) for quota, flag in zip(data.quotas, implied, strict=True))
    return replace(data, quotas=tuple(quotas))


def _free_parts(data: LandData, layout: Layout) -> Array:
    """Inner products of the quotas' unit rows, less their projections on the balances."""
    limits, quotas = layout.limits, slice(len(data.regulations.limit), None)
    cells = np.flatnonzero(layout.bidding & layout.active[..., None])
    parts = limits.per_unit[quotas][:, np.flatnonzero(layout.buildable)], limits.per_agent[quotas][:, cells]
    weights, balances = sparse.hstack(parts, format="csr"), _balances(data, layout)
    lengths = norm(weights, axis=1)
    weights = sparse.diags_array(1 / np.where(lengths > 0, lengths, 1.0)) @ weights
    ridge = 1e-12 * sparse.eye_array(balances.shape[0])  # some balances are empty, or follow from the rest
    overlap = (balances @ weights.T).toarray()
    normal = splu((balances @ balances.T + ridge).tocsc(), "NATURAL", diag_pivot_thresh=0)
    return (weights @ weights.T).toarray() - overlap.T @ normal.solve(overlap)


def _balances(data: LandData, layout: Layout) -> sparse.csr_array:
    """Rows are options without vacancies, clusters and shares. Columns are new units, then located agents."""
    n_options, n_agents, n_suppliers = layout.active.size, len(data.agents), len(data.suppliers)
    built, supplier = np.nonzero(layout.buildable.reshape(n_options, -1))
    lived_in, agent = np.nonzero((layout.bidding & layout.active[..., None]).reshape(n_options, -1))
    rows = np.concatenate([built, lived_in, n_options + n_agents + supplier, n_options + agent])
    values = np.concatenate(
        [
            -1.0 * ~layout.has_vacancies.ravel()[built],
            ~layout.has_vacancies.ravel()[lived_in],
            np.full(len(built), data.shares is not None),
            np.ones(len(agent)),
        ]
    )
    width = len(built) + len(agent)
    return sparse.csr_array(
        (values, (rows, np.tile(np.arange(width), 2))), shape=(n_options + n_agents + n_suppliers, width)
    )
