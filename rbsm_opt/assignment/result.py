"""Certified extreme equilibria of an assignment market, with the user's labels."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from io import BytesIO
from typing import Any, cast

import networkx as nx
import numpy as np
import pandas as pd

from rbsm_opt.assignment.bids import Bids, usual_gap
from rbsm_opt.assignment.certificate import TOLERANCE, certify
from rbsm_opt.assignment.chains import Chains, chain_graph, chain_prices, chain_table, chains_of
from rbsm_opt.assignment.data import Array, AssignmentData, ExtremePrices
from rbsm_opt.assignment.game import TRACE
from rbsm_opt.assignment.schema import Arguments, by_good
from rbsm_opt.assignment.solving import ExtremeSolver
from rbsm_opt.assignment.verdict import Verdict, verdict
from rbsm_opt.core import Overview
from rbsm_opt.errors import ConvergenceError, InfeasibleError, InputError, suggestion
from rbsm_opt.extremes import Extreme, PriceRanges

NUDGE = 1e-6  # of a buyer's wealth or values, for finite differences


@dataclass(frozen=True, eq=False, repr=False)
class AssignmentResult(PriceRanges):
    """The certified equilibria with the lowest and the highest prices, made by `AssignmentMarket.solve`.

    Every table is a fresh copy, in the order of the input. Where a method takes `prices`, it is "min" or
    "max", and by default the lowest that was solved for.

    Attributes
    ----------
    market : AssignmentMarket
        The market that was solved.
    run : Run
        The formulation, the number of steps and the time.
    residuals : dict
        The largest error in each condition of the certificate. `buyers` and `chains` are rounded up to a
        power of ten.
    warnings : tuple of str
        What to know before using the numbers.

    Examples
    --------
    >>> import rbsm_opt as rb
    >>> result = rb.load("models/sea-view").solve()
    >>> result.prices.loc["sea-view"].round(2).to_dict()
    {'min_price': 0.57, 'max_price': 1.65}
    >>> result.chain("sea-view")["set_by"].tolist()
    ['student', 'teacher']
    """

    _bids: Bids
    _found: dict[Extreme, ExtremePrices]
    _steps: list[tuple[Any, ...]] | None

    @property
    def min_attained(self) -> pd.Series:
        """By good, false where `min_price` is only a limit, which equilibria approach from above.

        The allocation is then the one just above it, and `between` gives prices at which it holds.
        """
        attained = ~self._found["min"].strict[:-1] if "min" in self._found else None
        return pd.Series(attained, self._data.goods, "boolean", "min_attained")

    @property
    def allocation(self) -> pd.DataFrame:
        """Who buys what: `equilibrium` ("min" or "max"), `buyer`, `good` and the `count` of buyers.

        Those who buy nothing have no row.
        """
        tables = [self._found[end].holdings.purchases(self._data, equilibrium=end) for end in self._found]
        return pd.concat(tables, ignore_index=True)

    @property
    def chains(self) -> pd.DataFrame:
        """By equilibrium and good: `price` is where `set_by` is indifferent between the good and `against`.

        `root` is where the chain starts, `depth` links away: a good at its reserve, or a buyer's outside
        option or budget.
        """
        tables = {extreme: chain_table(self.forest(extreme)) for extreme in self._found}
        return pd.concat(tables, names=["equilibrium"])

    @property
    def trace(self) -> pd.DataFrame:
        """A row for each step of the search. It needs `solve(trace=True)`.

        The `entrant` joins the market at a `stage` of the search for an `equilibrium`. Each `step` has its
        `case` of section 5.3, its `buyer` and `good`, and how many buyers or units `moved`. `switch` says
        whether the indifference lies among goods that were already moving. A blank is buying nothing, or not
        selling. The cases are:

        - 0: the entrant gives up.
        - 1: moves end at something unallocated.
        - 2: only the chains change.
        - 3: buyers swap places in a circle.
        - 4: the price reaches the buyer's wealth. The entrant resumes in a later stage.
        """
        if self._steps is None:
            raise InputError("The steps were not recorded. Solve with trace=True.")
        return pd.DataFrame(self._steps, columns=TRACE)

    def forest(self, prices: str | None = None) -> nx.DiGraph:
        """The forest of indifference.

        Parameters
        ----------
        prices : {"min", "max"}, optional
            Which equilibrium. By default, the lowest that was solved for.

        Returns
        -------
        networkx.DiGraph
            Nodes have `kind` ("good", "outside" or "budget"), `price` and `reserve`. An edge leads to a good
            from what its `buyer` compares it with.
        """
        extreme = self._extreme(prices)
        return chain_graph(self._data, self._chains[extreme], self._found[extreme].prices)

    def chain(self, good: str, prices: str | None = None) -> pd.DataFrame:
        """Explain one good's price.

        Parameters
        ----------
        good : str
            The good's label.
        prices : {"min", "max"}, optional
            Which equilibrium. By default, the lowest that was solved for.

        Returns
        -------
        DataFrame
            The rows of `chains` that lead from a root to this good.
        """
        forest = self.forest(prices)
        name = self._data.goods[_position(self._data.goods, good)]
        table = chain_table(forest)
        return table[table.index.isin({name, *nx.ancestors(forest, name)})].sort_values("depth")

    def wealth_effects(self, buyer: str, prices: str | None = None) -> pd.Series:
        """The change in each price per unit of a small rise in a buyer's wealth.

        At a tie, a fall may work differently. Where the smallest change makes prices jump, as between equal
        budgets, the call is refused.

        Parameters
        ----------
        buyer : str
            All the buyers of this row change.
        prices : {"min", "max"}, optional
            Which equilibrium. By default, the lowest that was solved for.

        Returns
        -------
        Series
            The derivatives, by good.
        """
        data, row = self._data, _position(self._data.buyers, buyer)
        size = data.wealth[row] if 0 < data.wealth[row] < np.inf else 1.0
        own = np.arange(len(data.buyers)) == row
        return self._effects(buyer, prices, size, lambda step: replace(data, wealth=data.wealth + step * own))

    def value_effects(self, buyer: str, good: str | None, prices: str | None = None) -> pd.Series:
        """The change in each price per unit of a small rise in a buyer's value of a good.

        Parameters
        ----------
        buyer : str
            All the buyers of this row change.
        good : str or None
            None is buying nothing, whose value is `outside`.
        prices : {"min", "max"}, optional
            Which equilibrium. By default, the lowest that was solved for.

        Returns
        -------
        Series
            The derivatives, by good.
        """
        data, pairs = self._data, self._data.pairs
        column = data.null if good is None else _position(data.goods, good)
        row = pairs.buyer == _position(data.buyers, buyer)
        own = row & (pairs.good == column)
        value = pairs.value[own].sum()  # 0 if the pair cannot trade

        def nudged(step: float) -> AssignmentData:
            return replace(data, pairs=replace(pairs, value=pairs.value + step * own))

        size = max(usual_gap(np.abs(pairs.value[row] - value)), 1e-3 * abs(value))
        return self._effects(buyer, prices, size, nudged)

    def between(self, reserves: pd.Series | Mapping[str, float]) -> Verdict:
        """The lowest equilibrium with no price below given ones (Theorem 6).

        Parameters
        ----------
        reserves : Series or dict
            For every good, a floor: a price between its minimum and its maximum.

        Returns
        -------
        Verdict
            With the `prices` and an `allocation`. Where the lowest is only a limit, they are just above it.
        """
        data, (low, high) = self._data, self._bounds()
        floors = by_good(data, reserves, "reserves", "floor")
        slack = TOLERANCE * np.maximum(np.abs(low), np.abs(high))
        for good in np.flatnonzero((floors < low - slack) | (floors > high + slack))[:1]:
            raise InputError(
                f"reserves: {floors[good]:.10g} for good '{data.goods[good]}' is not between its minimum "
                f"and maximum prices. Choose from {low[good]:.10g} to {high[good]:.10g}."
            )
        return self._above(np.clip(floors, low, high))

    def sample(self, size: int, *, seed: int = 0) -> pd.DataFrame:
        """Draw equilibrium prices from between the extremes.

        Parameters
        ----------
        size : int
            The number of draws.
        seed : int
            Of the random draws.

        Returns
        -------
        DataFrame
            A row for each draw, and a column for each good. Each is `between` for uniformly drawn reserves,
            so the rows themselves are not uniform.
        """
        options = Arguments.of("sample", size=size, seed=seed)
        low, high = self._bounds()
        draws = np.random.default_rng(options.seed).random((options.required("size"), len(low)))
        rows = [self._above(low + draw * (high - low)).prices for draw in draws]
        return pd.DataFrame(rows).set_axis(pd.RangeIndex(len(rows), name="sample"))

    def overview(self) -> Overview:
        holdings = next(iter(self._found.values())).holdings
        sold = int(holdings.number[holdings.good != self._data.null].sum())
        prices = self.prices.dropna(axis=1).reset_index()
        if not self.min_attained.all():
            prices["min_attained"] = self.min_attained.to_numpy(bool)
        table = prices.to_string(index=False, max_rows=20, float_format="{:,.8g}".format)
        return self._overview([f"{self._data}; {sold:,} sold."], table)

    def tables(self) -> dict[str, pd.DataFrame]:
        return {
            "prices": self.prices.join(self.min_attained).reset_index(),
            "allocation": self.allocation,
            "chains": self.chains.reset_index(),
            **({} if self._steps is None else {"trace": self.trace}),
        }

    def files(self) -> dict[str, Any]:
        files = super().files()
        for extreme in self._found:
            nx.write_graphml_xml(self.forest(extreme), buffer := BytesIO())
            files[f"chains_{extreme}.graphml"] = buffer.getvalue()
        return files

    @property
    def _data(self) -> AssignmentData:
        return self._bids.market

    @cached_property
    def _chains(self) -> dict[Extreme, Chains]:
        return {extreme: chains_of(self._bids, found, extreme) for extreme, found in self._found.items()}

    def _extreme(self, prices: str | None) -> Extreme:
        if prices is None:
            return next(iter(self._found))
        if prices not in ("min", "max"):
            raise InputError(f"prices cannot be {prices!r}. Choose 'min' or 'max'.")
        if prices not in self._found:
            raise InputError(f"This result has no {prices}imum prices. Solve with prices='both'.")
        return cast(Extreme, prices)

    def _bounds(self) -> tuple[Array, Array]:
        return self._found[self._extreme("min")].prices, self._found[self._extreme("max")].prices

    def _above(self, floors: Array) -> Verdict:
        found = ExtremeSolver.of(replace(self._data, reserves=floors)).solve("min")
        if not (checked := verdict(self._data, found.attained)):
            raise ConvergenceError(f"The prices for these reserves fail the check. {checked}", checked.prices)
        return checked

    def _effects(
        self, buyer: str, prices: str | None, size: float, nudged: Callable[[float], AssignmentData]
    ) -> pd.Series:
        """How a small rise in a number of about this size works its way along the chains.

        Ties allow several forests, of which only some survive the change. Then a search finds one that does.
        """
        extreme, bids = self._extreme(prices), self._bids
        found, chains = self._found[extreme], self._chains[extreme]
        step = 2.0 ** np.floor(np.log2(NUDGE * size))  # a power of two, so that sums stay exact
        near, far = Bids.of(nudged(step)), Bids.of(nudged(2 * step))
        new = chain_prices(near, chains)
        moved = replace(found, prices=new, attained=new + (found.attained - found.prices), proof=())
        jump = InputError(
            f"The {extreme}imum prices have no such derivative: a budget makes them jump, or leaves no "
            f"equilibrium, at the smallest change for buyer '{buyer}'. Solve the changed market."
        )
        if max(certify(near.market, moved, extreme).residuals.values()) > 1e-12:
            try:
                chains = chains_of(near, ExtremeSolver.of(near.market).solve(extreme), extreme)
            except InfeasibleError as error:
                raise jump from error
        before, once, twice = (chain_prices(each, chains) for each in (bids, near, far))
        jumped = np.abs(before - found.prices) > bids.tolerance(before, 100 * NUDGE)
        if bids.has_budgets and jumped.any():
            raise jump
        slopes = (4 * (once - before) - (twice - before)) / (2 * step)  # one-sided, of second order
        return pd.Series(slopes[:-1], self._data.goods, name="effect")


def _position(index: pd.Index, label: object) -> int:
    if str(label) not in index:
        raise InputError(f"There is no {index.name} '{label}'. {suggestion(str(label), index)}")
    return int(index.get_indexer(pd.Index([str(label)]))[0])
