"""A road network, the table that it is read from, and its checked assignment."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from rbsm_opt.errors import ConvergenceError, InputError, suggestion
from rbsm_opt.roads import check
from rbsm_opt.roads.graph import Graph, Trees, beckmann, delays
from rbsm_opt.roads.routes import user_equilibrium
from rbsm_opt.tables import Table
from rbsm_opt.tables.schema import DeclaredTable, Name, Number, TableSchema, Text
from rbsm_opt.words import amount, counted

LINKS = TableSchema(
    "The roads, with a row for each direction",
    {
        "link": Name("The link's name"),
        "from": Text("The node that it leaves. A node named as a zone is that zone"),
        "to": Text("The node that it enters"),
        "minutes": Number("The time to drive it when it is empty", unit="minutes", minimum=0),
        "capacity": Number("The flow at which that time is `1 + b` times as long", unit="trips", above=0),
        "b": Number("The delay at capacity, over the time when empty", default=0.15, minimum=0),
        "power": Number("The power of flow over capacity in the delay", default=4, minimum=0),
        "toll": Number("The charge for each trip", default=0, unit="money", minimum=0),
    },
)


@dataclass(frozen=True, eq=False)
class Traffic:
    """A user equilibrium that has passed the check.

    Attributes
    ----------
    flows : DataFrame
        A row for each `link`, in order, with `from`, `to`, `flow` and the congested `minutes`.
    objective : float
        Beckmann's objective, in minutes, with any tolls and costs of length.
    gap : float
        The relative gap that the check found.
    iterations : int
        How many the search took.
    """

    flows: pd.DataFrame
    objective: float
    gap: float
    iterations: int

    def __repr__(self) -> str:
        return (
            f"Equilibrium found ({counted(self.iterations, 'iteration')}). Relative gap {self.gap:.0e}.\n"
            f"{amount(self.flows.flow @ self.flows.minutes)} minutes on {counted(len(self.flows), 'link')}."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Network(Graph):
    """Roads on which a link costs `minutes (1 + b (flow / capacity) ^ power) + extra`.

    Get one from `read_tntp` or `Network.of_table`. Where two routes cost the same whatever their flows, the
    split between them is arbitrary. Memory grows with the pairs of zones times the links on a path.

    Attributes
    ----------
    links, nodes, zones : Index
        The labels. The zones are the first nodes.
    through : ndarray
        Whether traffic may pass through each node.
    tails, heads : ndarray
        The positions of the nodes that each link leaves and enters.
    minutes, capacity, b, power : ndarray
        By link, as in the formula.
    extra : ndarray
        Each link's toll and cost of length, in minutes.
    trips : ndarray or None
        From each zone (down) to each zone (across), if they came with the network.
    """

    trips: np.ndarray | None = None

    def __repr__(self) -> str:
        return f"<Network of {counted(len(self.links), 'link')} and {counted(len(self.zones), 'zone')}>"

    @classmethod
    def of_table(
        cls,
        table: pd.DataFrame | Table,
        zones: Iterable[object],
        *,
        through: bool = True,
        value_of_time: float | None = None,
    ) -> Network:
        """The network in a table of links, on which every zone must be able to reach every other.

        Parameters
        ----------
        table
            The columns `link`, `from`, `to`, `minutes` and `capacity`, and perhaps `b`, `power` and `toll`.
        zones
            The nodes at which trips start and end.
        through
            Whether traffic may pass through zones.
        value_of_time
            Money a minute, which tolls need.

        Returns
        -------
        Network
        """
        links = DeclaredTable(Table.of(table, "links"), LINKS, pd.Index, {})
        labels, starts, ends = links["link"], links["from"], links["to"]
        named = pd.Index([str(zone) for zone in zones], name="zone").unique()
        nodes = pd.Index([*named, *starts, *ends], name="node").unique()
        for these, others, verb in (starts, ends, "enters"), (ends, starts, "leaves"):
            known = named.append(pd.Index(others)).unique()
            for row in np.flatnonzero(known.get_indexer(these) < 0)[:1]:
                cause = f"unknown node '{these[row]}': it is no zone, and no link {verb} it"
                raise links.error(row, f"{cause}. {suggestion(these[row], known)}")
        if (value_of_time is not None or links["toll"].any()) and not (value_of_time or 0) > 0:
            raise links.error(None, "tolls need a value_of_time above 0. Give one, in money a minute.")
        tails, heads = nodes.get_indexer(starts), nodes.get_indexer(ends)
        passable, tolls = through | ~nodes.isin(named), links["toll"] / (value_of_time or 1)
        costs = {name: links[name] for name in ("minutes", "capacity", "b", "power")}
        network = cls(labels, nodes, named, passable, tails, heads, extra=tolls, **costs)
        require_paths(network, np.ones((len(named), len(named))), f"{links.name}: ")
        return network

    def assign(
        self, gap: float = 1e-8, *, trips: pd.DataFrame | None = None, method: str = "newton"
    ) -> Traffic:
        """Find the flows at which no driver has a cheaper path, and check them.

        Parameters
        ----------
        gap
            The relative gap to reach: the share of all costs that drivers could save by changing paths.
        trips
            The columns `from`, `to` and `trips`, in place of the network's own trips.
        method
            "newton", or "ipopt" for Beckmann's program as a Pyomo model, which suits small networks only.

        Returns
        -------
        Traffic
        """
        if not 1e-14 <= gap < 1:
            raise InputError(f"The gap is {gap}. It must be at least 1e-14, and below 1.")
        matrix = self.trips if trips is None else self._matrix(Table.of(trips, "trips"))
        if matrix is None:
            raise InputError("The network has no trips. Pass trips=, with the columns from, to and trips.")
        require_paths(self, matrix)
        if method == "newton":
            flows, iterations = user_equilibrium(self, matrix, gap)
        elif method == "ipopt":
            from rbsm_opt.roads.program import solve_program

            flows, iterations = solve_program(self, matrix)
        else:
            raise InputError(f"There is no method '{method}'. {suggestion(method, ['newton', 'ipopt'])}")
        found = check.errors(self, matrix, flows)
        if not (found["gap"] <= gap and found["conservation"] <= min(gap, 1e-9) + 1e-12):
            cause = f"the relative gap is {found['gap']:.1e}, and flow is out by {found['conservation']:.0e}"
            remedy = "Ask for a larger gap, or see that trips and capacities are for the same period."
            raise ConvergenceError(f"No equilibrium was found: {cause}. {remedy}", flows, found, iterations)
        return Traffic(flow_table(self, flows), beckmann(self, flows), found["gap"], iterations)

    def _matrix(self, table: Table) -> np.ndarray:
        table.unique("from", "to")
        matrix, zones = np.zeros((len(self.zones), len(self.zones))), self.zones.astype(str)
        pairs = table.positions("from", zones), table.positions("to", zones)
        matrix[pairs] = table.numbers("trips", minimum=0)
        return matrix


def flow_table(network: Network, flows: np.ndarray) -> pd.DataFrame:
    """Each link's ends, its flow, and the minutes that it then takes."""
    ends = {"from": network.nodes[network.tails], "to": network.nodes[network.heads]}
    minutes = network.minutes * (1 + delays(network, flows))
    return pd.DataFrame({**ends, "flow": flows, "minutes": minutes}).set_axis(network.links)


def require_paths(network: Network, trips: np.ndarray, place: str = "") -> None:
    """Refuse a negative cost, and trips between zones that no path joins."""
    for link in network.links[~((network.minutes + network.extra >= 0) & (network.capacity > 0))][:1]:
        raise InputError(f"{place}link '{link}' needs a cost of at least 0 and a capacity above 0.")
    cut_off = np.isinf(Trees(network, network.minutes + network.extra).least[:, : len(trips)])
    for origin, destination in np.argwhere(cut_off & (trips > 0) & ~np.eye(len(trips), dtype=bool))[:1]:
        cause = f"zone '{network.zones[destination]}' cannot be reached from zone '{network.zones[origin]}'"
        remedy = "" if network.through.all() else ", or let traffic pass through zones"
        raise InputError(f"{place}{cause}. Add the missing links, one for each direction{remedy}.")
