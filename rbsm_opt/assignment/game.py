"""The GAME algorithm (section 5.3) and its dual (7.1): one stage for each bidder, one step for each event."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from rbsm_opt.assignment.affine import closed_form_scan, has_closed_form
from rbsm_opt.assignment.bracketed import BracketedScan
from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.forest import Forest
from rbsm_opt.assignment.pooling import Pools
from rbsm_opt.assignment.structure import Equilibrium, Holdings, empty_chains, generated_prices
from rbsm_opt.assignment.utility import Linear
from rbsm_opt.errors import ConvergenceError
from rbsm_opt.progress import progress_bar


class Scan(Protocol):
    """Follows prices as the root's outside option falls. All arguments are nodes of the forest."""

    def begin(self, root: int) -> None:
        """Start the stage of this bidder."""

    def advance(self) -> tuple[int, int, bool]:
        """Move on to the next indifference: its bidder, its item, and whether the item is in the tree."""

    def moved(self, top: int, case: int) -> None:
        """Note that a pivot has moved this node and its successors, and that the stage goes on."""

    def end(self) -> None:
        """Finish the stage."""


class Step(NamedTuple):
    extreme: Extreme
    stage: int
    step: int
    case: int
    root: int
    bidder: int
    item: int
    inside: bool
    moved: int


@dataclass
class Effort:
    """Counts the steps of all the searches for one result, and keeps them if `trace` is a list."""

    limit: int | None = None
    trace: list[Step] | None = None
    steps: int = field(default=0, init=False)

    def spend(self, steps: int = 1) -> None:
        self.steps += steps
        if self.limit is not None and self.steps > self.limit:
            raise ConvergenceError(
                f"The search had not ended after {self.limit:,} iterations. Raise max_iterations.",
                iterations=self.limit,
            )


def game(data: Data, extreme: Extreme, effort: Effort) -> Equilibrium:
    """The equilibrium with the lowest or the highest prices, if budgets do not bind. Not yet certified."""
    # Pooling would hide the user's own rows from a trace, and would cost other closed forms their shape.
    worthwhile = effort.trace is None and (isinstance(data.utility, Linear) or not has_closed_form(data))
    if worthwhile and (pools := Pools(data)):
        return pools.undo(_search(pools.market(), extreme, effort), extreme)
    return _search(data, extreme, effort)


def _search(data: Data, extreme: Extreme, effort: Effort) -> Equilibrium:
    forest = Forest(data)
    roots = _order(data, forest, extreme)
    with (
        np.errstate(all="ignore"),
        progress_bar(f"Finding {extreme}imum prices", len(roots), "stages") as bar,
    ):
        scan = (
            closed_form_scan(data, forest, extreme)
            if has_closed_form(data)
            else BracketedScan(data, forest, extreme)
        )
        for stage, root in enumerate(roots, 1):
            _stage(forest, scan, effort, extreme, stage, root)
            bar.update()
    return _equilibrium(data, forest)


def _order(data: Data, forest: Forest, extreme: Extreme) -> list[int]:
    """The keenest first, since they are the least often displaced. The order never changes prices.

    Before them come buyers who want only one good, since displacing those starts no chain.
    """
    surplus = data.willingness - data.reserves
    if extreme == "max":
        return np.argsort(-surplus[:, :-1].max(axis=0), kind="stable").tolist()
    buyers = np.lexsort((-surplus.max(axis=1), (surplus[:, :-1] > -np.inf).sum(axis=1) > 1))
    return (forest.first_buyer + buyers[data.counts[buyers] > 0]).tolist()


def _stage(forest: Forest, scan: Scan, effort: Effort, extreme: Extreme, stage: int, root: int) -> None:
    """Lower one bidder's outside option until it is the true one or is no longer taken."""
    scan.begin(root)
    for step in range(1, 1_000 + 20 * len(forest.flow)):  # far above need; a stop for lost precision
        effort.spend()
        bidder, item, inside = scan.advance()
        case, moved, top = forest.pivot(bidder, item, inside)
        if effort.trace is not None:
            effort.trace.append(Step(extreme, stage, step, case, root, bidder, item, inside, moved))
        if top == root or forest.parent[root] != forest.ground:
            return scan.end()
        scan.moved(top, case)
    raise ConvergenceError(
        f"Stage {stage:,} of the search for {extreme}imum prices does not end. Check that utility is "
        "continuous and increasing, and that values are not vast beside the utility of money.",
        iterations=effort.steps,
    )


def _equilibrium(data: Data, forest: Forest) -> Equilibrium:
    first, parent = forest.first_buyer, forest.parent
    chains = empty_chains(data)
    rows = [(node - first, parent[node], forest.flow[node]) for node in range(first, len(parent))]
    for good in range(data.null):
        if (setter := parent[good]) != forest.ground:
            rows.append((setter - first, good, forest.flow[good]))
            chains.add_edge(parent[setter], good, buyer=setter - first)
    return Equilibrium(generated_prices(data, chains), Holdings.of(rows), chains)
