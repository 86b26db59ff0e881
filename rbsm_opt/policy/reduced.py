"""`reduced`: the market as one grey box in levels, attributes, gamma, rho and the decisions.

Zones interact only through the city's few coordinates. So the Jacobian and the Hessian are arrows, and the
Hessian takes one adjoint gradient for each coordinate of a zone or of the city, whatever the zones' number.
"""

from typing import Any

import numpy as np
import pandas as pd
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock, ExternalGreyBoxModel
from scipy import sparse

from rbsm_opt.errors import InputError
from rbsm_opt.land.formulations.reduced import AuctionBox, ReducedConditions
from rbsm_opt.land.inputs.data import Array, Positions
from rbsm_opt.land.numerics.jacobian import jacobian
from rbsm_opt.land.numerics.state import State
from rbsm_opt.policy.derivatives import Chain, Derivatives
from rbsm_opt.policy.gauges import Panel
from rbsm_opt.policy.quantities import Quantities
from rbsm_opt.policy.starts import Start, add_rent_constants
from rbsm_opt.policy.vectors import Seeds, Traced, numbers, picking, pulled

STEP = 1e-7  # between the two gradients whose difference is a column of the Hessian
MOST_ENTRIES = 20_000_000


class PolicyBox(ExternalGreyBoxModel):
    """Rows are the market's residuals, the rent levels and the gauges, each less a variable if it has one.

    Inputs are the `free` coordinates, then the slacks and the gauges.
    """

    def __init__(self, start: Start, market: AuctionBox, panel: Panel) -> None:
        self.levers = levers = start.levers
        self.chain, self.panel, self.unknowns = Chain(levers, start.state), panel, market.unknowns
        self.coordinates = numbers(start.quantities.coordinates).copy()
        self.free = np.append(market.unknowns, np.arange(levers.b3.start, levers.width))
        n, n_b3, n_gauges = len(market.unknowns), len(levers.rent_rules), len(panel.variables)
        subtracted = np.concatenate([n + np.arange(n_b3), market.slack_rows, n + n_b3 + np.arange(n_gauges)])
        inputs = np.append(n + np.arange(n_b3), len(self.free) + np.arange(len(subtracted) - n_b3))
        self.shape = n + n_b3 + n_gauges, len(self.free) + len(subtracted) - n_b3
        self.own = sparse.csr_array((-np.ones(len(inputs)), (subtracted, inputs)), self.shape)
        self.to_inputs = picking(
            np.append(self.free, np.full(self.shape[1] - len(self.free), -1)), levers.width
        ).T

        self.zones = levers.zones[self.free]
        _require_room(self.zones, panel.zones)
        row_zones = np.concatenate([self.zones[: n + n_b3], panel.zones])
        rows, columns = _arrow(row_zones, self.zones)
        extra = inputs >= len(self.free)
        self.first = np.append(rows, subtracted[extra]), np.append(columns, inputs[extra])
        rows, columns = _arrow(self.zones, self.zones)
        self.second = rows[rows >= columns], columns[rows >= columns]
        rank = pd.Series(self.zones).groupby(self.zones).cumcount().to_numpy()
        self.colours = np.where(self.zones < 0, rank, rank + (self.zones < 0).sum())
        self._decided: tuple[Array, Any] = (start.decisions, start.state.economy)

    def input_names(self) -> list[str]:
        return [str(column) for column in range(self.shape[1])]

    def equality_constraint_names(self) -> list[str]:
        return [str(row) for row in range(self.shape[0])]

    def set_input_values(self, values: Array) -> None:
        self.inputs, self.coordinates[self.free] = values, values[: len(self.free)]
        self.state, self.readings = self._market(self.coordinates)

    def set_equality_constraint_multipliers(self, multipliers: Array) -> None:
        self.multipliers = multipliers

    def _market(self, coordinates: Array) -> tuple[State, list[Traced]]:
        levers, decisions = self.levers, coordinates[self.levers.decisions].copy()
        if not np.array_equal(decisions, self._decided[0]):
            self._decided = decisions, levers.economy_at(decisions)
        state = State(self._decided[1], levers.places.like(coordinates[levers.unknowns].copy()))
        quantities = Quantities.at(levers, state, decisions, coordinates[levers.b3])
        return state, [quantities.rent_gap, *self.panel.readings(quantities)]

    def evaluate_equality_constraints(self) -> Array:
        rows = [self.state.residuals.vector()[self.unknowns], *map(numbers, self.readings)]
        return np.concatenate(rows) + self.own @ self.inputs

    def evaluate_jacobian_equality_constraints(self) -> sparse.coo_matrix:
        derivatives, arrow = Derivatives(self.chain, self.state), jacobian(self.state)
        shape = self.levers.unknowns.stop, self.levers.decisions.start
        by_unknowns = sparse.csr_array((arrow.entries(), arrow.pattern()), shape)
        market = sparse.hstack([by_unknowns, derivatives.residuals_by_decisions()], format="csr")
        rows = [market[self.unknowns]]
        if n := self.shape[0] - len(self.unknowns):
            rows.append(derivatives.of(pulled(self.readings, sparse.eye_array(n, format="csr"), {})))
        matrix = sparse.csr_array(sparse.vstack(rows) @ self.to_inputs + self.own)
        matrix.sum_duplicates()
        return sparse.coo_matrix((matrix[self.first], self.first), self.shape)

    def evaluate_hessian_equality_constraints(self) -> sparse.coo_matrix:
        """The city's rows are logarithms of sums. Their slopes stay as they are, which leaves out a dense
        term that vanishes along the constraints."""
        on_market = np.zeros((1, self.levers.unknowns.stop))
        city: Seeds = {}
        on_market[0, self.unknowns], on_readings = np.split(self.multipliers, [len(self.unknowns)])
        Derivatives(self.chain, self.state).seed_city_residuals(on_market, city)

        def gradient(state: State, readings: list[Traced]) -> Array:
            derivatives, seeds = Derivatives(self.chain, state), dict(city)
            derivatives.seed_zone_residuals(on_market, seeds)
            return derivatives.of(pulled(readings, on_readings[None], seeds))[0, self.free]

        here, changes = gradient(self.state, self.readings), []
        for colour in range(self.colours.max() + 1):
            moved = self.coordinates.copy()
            moved[self.free[self.colours == colour]] += STEP
            changes.append((gradient(*self._market(moved)) - here) / STEP)
        rows, columns = self.second
        of_city = self.zones[rows] < 0  # such a row mixes the zones of one colour, so read its mirror image
        entries = np.array(changes)[
            self.colours[np.where(of_city, rows, columns)], np.where(of_city, columns, rows)
        ]
        return sparse.coo_matrix((entries, self.second), (self.shape[1],) * 2)


class SteeredBox(ReducedConditions):
    """The variables of the market's own `reduced`, with a box that also knows the policy."""

    def __init__(self, model: Any, start: Start, decisions: list[Any], panel: Panel) -> None:
        super().__init__(model, start.state.economy, start.state.point)
        market, variables = model.auction.get_external_model(), list(model.auction.inputs.values())
        unknowns, slacks = variables[: len(market.unknowns)], variables[len(market.unknowns) :]
        inputs = [*unknowns, *add_rent_constants(model, start), *decisions, *slacks, *panel.variables]
        model.del_component("auction")
        model.auction = ExternalGreyBoxBlock()
        model.auction.set_external_model(PolicyBox(start, market, panel), inputs=inputs)


def _require_room(coordinates: Positions, gauges: Positions) -> None:
    """Refuse derivatives that would not fit, counting each zone's block and the city's border."""
    length = max(coordinates.max(), gauges.max(initial=0)) + 2
    columns, rows = (np.bincount(zones + 1, minlength=length) for zones in (coordinates, gauges))
    rows += columns
    if (entries := rows[1:] @ columns[1:] + rows[0] * columns.sum() + columns[0] * rows.sum()) > MOST_ENTRIES:
        raise InputError(
            f"This problem has about {entries:,} derivatives, and the limit is {MOST_ENTRIES:,}. "
            "Group the decisions or the constraints by fewer keys, or narrow them with filters."
        )


def _arrow(row_zones: Positions, column_zones: Positions) -> tuple[Positions, Positions]:
    """The pairs that share a zone, or of which one belongs to the city."""
    n_zones = max(row_zones.max(), column_zones.max()) + 1
    rows, columns = picking(row_zones, n_zones), picking(column_zones, n_zones)
    left = sparse.hstack(
        [rows, sparse.csr_array(np.c_[row_zones < 0, np.ones(len(row_zones))])], format="csr"
    )
    right = sparse.hstack(
        [columns, sparse.csr_array(np.c_[np.ones(len(column_zones)), column_zones < 0])], format="csr"
    )
    return (left @ right.T).nonzero()
