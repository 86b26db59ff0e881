"""Beckmann's program as a Pyomo model, with a flow for each origin and link. It is a cross-check.

minimise sum_a integral_0^flow[a] cost[a],    flow[a] = sum_i sent[i, a],    sent >= 0
what origin i sends into a node - what it sends out = its trips to that node
"""

from typing import Any

import numpy as np
import pyomo.environ as pyo

from rbsm_opt.errors import InputError
from rbsm_opt.roads.graph import Graph
from rbsm_opt.solvers.ipopt import solve_nlp

MOST = 20_000  # origins times links


def solve_program(graph: Graph, trips: np.ndarray) -> tuple[np.ndarray, int]:
    """The flows where IPOPT ends, and its iterations."""
    trips = np.pad(trips - np.diag(trips.diagonal()), ((0, 0), (0, len(graph.nodes) - len(trips))))
    origins = np.flatnonzero(trips.any(axis=1)).tolist()
    if not 0 < len(origins) * len(graph.links) <= MOST:
        raise InputError(f"The method 'ipopt' takes 1 to {MOST:,} origins times links. Use 'newton'.")
    unit = trips.max()
    model = pyo.ConcreteModel()
    model.links = pyo.RangeSet(0, len(graph.links) - 1)
    model.sent = pyo.Var(origins, model.links, bounds=(0, None), initialize=0.1)
    model.flow = pyo.Var(model.links, bounds=(0, None), initialize=0.1)
    for origin, link in model.sent:
        if graph.tails[link] != origin and not graph.through[graph.tails[link]]:
            model.sent[origin, link].fix(0)

    @model.Constraint(model.links)
    def flows_add_up(m: Any, link: int) -> Any:
        return m.flow[link] == sum(m.sent[origin, link] for origin in origins)

    @model.Constraint(origins, np.union1d(graph.tails, graph.heads).tolist())
    def flow_is_conserved(m: Any, origin: int, node: int) -> Any:
        into, out = (
            sum(m.sent[origin, link] for link in np.flatnonzero(ends == node).tolist())
            for ends in (graph.heads, graph.tails)
        )
        return pyo.Constraint.Skip if node == origin else into - out == trips[origin, node] / unit

    def integral(link: int) -> Any:
        flow, power = model.flow[link], float(graph.power[link])
        delay = graph.minutes[link] * graph.b[link] * (unit / graph.capacity[link]) ** power
        return (graph.minutes[link] + graph.extra[link]) * flow + delay * flow ** (power + 1) / (power + 1)

    model.beckmann = pyo.Objective(expr=sum(map(integral, model.links)))
    solution = solve_nlp(model, options={"tol": 1e-12, "bound_relax_factor": 0.0})
    return unit * np.array([model.flow[link].value for link in model.links]), solution.iterations
