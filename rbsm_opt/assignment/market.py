"""The assignment market of Caplin and Leahy (2009)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.assignment.bids import Bids
from rbsm_opt.assignment.certificate import CONDITIONS
from rbsm_opt.assignment.chains import Structure, structures
from rbsm_opt.assignment.game import Iterations
from rbsm_opt.assignment.result import AssignmentResult
from rbsm_opt.assignment.schema import SCHEMA, Arguments, by_good, read
from rbsm_opt.assignment.solving import ExtremeSolver, market_warnings, price_warnings
from rbsm_opt.assignment.verdict import Verdict, verdict
from rbsm_opt.core import Run
from rbsm_opt.errors import ConvergenceError, InputError
from rbsm_opt.extremes import Existence
from rbsm_opt.tables.market import DeclaredMarket, Inputs


class AssignmentMarket(DeclaredMarket):
    """A market in which each buyer takes at most one indivisible good, and wealth matters.

    A buyer gets value + g(wealth - price) from a good that they can pay for, and outside + g(wealth) from
    buying nothing. Section and theorem numbers are those of Caplin and Leahy (2009).

    Parameters
    ----------
    buyers : DataFrame
        `buyer` and `wealth`, and optionally `outside` (0) and `count` (1). Under linear utility wealth is
        only a budget, and may be left out. A `count`, like a good's `units`, may reach 10**12.
    goods : DataFrame
        `good`, and optionally `reserve` (0) and `units` (1).
    values : DataFrame or ndarray
        `buyer`, `good` and `value`, in units of utility. A key that is blank or absent means all, and rows
        that cover the same pair add up. A pair that no row covers cannot trade. An array has a row for each
        buyer and a column for each good, with NaN for such a pair, and needs far less memory.
    utility : dict or callable, optional
        The `form` of g with its parameters, such as `{"form": "power", "exponent": 0.5}`. Or g itself, as an
        increasing function of (money) or of (buyer, good, money). The forms of g(c) are:

        - "linear", the default: c.
        - "log": ln c.
        - "exponential": -exp(-`alpha` c).
        - "power": `scale` (c + `shift`) to the power `exponent`. `scale` is 1 and `shift` 0 by default.

        A column of `buyers` with a parameter's name gives each buyer their own. A function must be continuous
        and strictly increasing. It gets one sum of money at a time, never a negative one, and None for the
        good of buying nothing. It is inverted numerically, which is much slower than a named form.

    Attributes
    ----------
    kind : str
        "assignment".
    formulations : tuple of str
        The ways to solve it that `compare` runs.
    folder : Path or None
        Where it was loaded from, if it was.

    Examples
    --------
    >>> import pandas as pd
    >>> market = AssignmentMarket(
    ...     buyers=pd.DataFrame({"buyer": ["Ann", "Bob"], "wealth": [240, 280]}),
    ...     goods=pd.DataFrame({"good": ["house"], "reserve": [200]}),
    ...     values=pd.DataFrame({"buyer": ["Ann", "Bob"], "value": [230, 300]}),
    ... )
    >>> market.solve().prices.loc["house"].tolist()
    [230.0, 280.0]
    """

    kind = "assignment"
    formulations = ("game", "lp")
    _schema = SCHEMA

    def __init__(
        self,
        *,
        buyers: pd.DataFrame,
        goods: pd.DataFrame,
        values: pd.DataFrame | np.ndarray,
        utility: Mapping[str, Any] | Callable[..., float] | None = None,
    ) -> None:
        self._construct({"buyers": buyers, "goods": goods, "values": values, "utility": utility})

    def _interpret(self, inputs: Inputs) -> None:
        self._data = read(inputs)
        self._bids = Bids.of(self._data)

    @property
    def settings(self) -> dict[str, Any]:
        return {"utility": super().settings.get("utility") or {"form": "linear"}}

    def files(self) -> dict[str, Any]:
        if callable(self._inputs.settings.utility):
            raise InputError("A utility that is a Python function cannot be saved. Use a named form.")
        return super().files()

    def check(self) -> Existence:
        """Decide whether an equilibrium exists: at once if no budget can bind, or else by finding one.

        Returns
        -------
        Existence
            A verdict to print, with `warnings`.

        Raises
        ------
        InfeasibleError
            If there is none, as for `solve`.
        """
        reason = "nobody would spend all their wealth"
        if self._bids.has_budgets:
            self.solve(prices="min")
            reason = "one was found and certified"
        text = f"An equilibrium exists: {reason}.\n{self._data}."
        return Existence(text, tuple(market_warnings(self._bids)))

    def solve(  # type: ignore[override]
        self,
        formulation: str = "auto",
        *,
        prices: str = "both",
        trace: bool = False,
        max_iterations: int | None = None,
    ) -> AssignmentResult:
        """Find and certify the equilibria with the lowest and the highest prices.

        Parameters
        ----------
        formulation : {"auto", "game", "lp"}
            "auto" means "game", Caplin and Leahy's algorithm (section 5.3), which adds buyers one at a time.
            "lp" solves linear programs, and needs linear utility. It leaves to "game", with a warning, an
            extreme at which a budget binds.
        prices : {"both", "min", "max"}
            The extremes to find. If only one of both can be certified, it is returned with a warning.
        trace : bool
            Whether to keep the steps of the search, as the result's `trace`. Large markets are then slower,
            if they have identical rows or a utility that is neither linear nor log.
        max_iterations : int, optional
            The most steps to take in all.

        Returns
        -------
        AssignmentResult
            Its `prices` has the lowest and the highest of each good.

        Raises
        ------
        InfeasibleError
            If it is proved that no equilibrium exists. Its `details` list the `buyers` whose budgets
            conflict, the `goods` that they want, and those left `unsold`.
        ConvergenceError
            If nothing that was asked for could be certified. That is so where rounding cannot rank two bids:
            where prices are some 1e10 times the differences on which buyers choose, as
            at the maximum prices with an `outside` of -1e18, or for equally rich buyers whose values dwarf
            the utility of money, as 40 does under log utility.
        """
        given = {"formulation": formulation, "prices": prices, "trace": trace}
        options, started = Arguments.of("solve", **given, max_iterations=max_iterations), perf_counter()
        iterations = Iterations(options.max_iterations, [] if options.trace else None)
        solver = ExtremeSolver(self._data, self._bids, iterations)
        if options.formulation == "lp":
            from rbsm_opt.assignment.lp import LinearPrograms  # late, as GAME needs no HiGHS

            solver.programs = LinearPrograms(self._bids, iterations)

        found, failures = {}, {}
        for extreme in options.extremes:
            try:
                found[extreme] = solver.solve(extreme)
            except ConvergenceError as error:
                failures[extreme] = error
        if not found:
            raise failures[options.extremes[0]]
        effort = iterations.steps, perf_counter() - started
        run = Run("game", "networkx", *effort)
        if programs := solver.programs:
            run = Run("lp", "HiGHS", *effort, programs.build_seconds, *programs.size.tolist())
        residuals = {name: max(solver.residuals[extreme][name] for extreme in found) for name in CONDITIONS}
        warnings = (
            *(f"There are no {key}imum prices in this result. {error}" for key, error in failures.items()),
            *market_warnings(self._bids),
            *price_warnings(self._data, found.values()),
            *solver.warnings,
        )
        table = pd.DataFrame({extreme: found[extreme].prices[:-1] for extreme in found}, self._data.goods)
        return AssignmentResult(self, run, residuals, warnings, table, self._bids, found, iterations.trace)

    def verify(self, prices: pd.Series | Mapping[str, float]) -> Verdict:
        """Decide whether given prices are an equilibrium (Theorem 1).

        Parameters
        ----------
        prices : Series or dict
            A price for every good, by label.

        Returns
        -------
        Verdict
            True, with an allocation, or false, with the goods that too many or too few buyers want.
        """
        return verdict(self._data, by_good(self._data, prices, "prices", "price"))

    def structures(self) -> Iterator[Structure]:
        """List every allocation with every forest of indifference: the brute force that GAME avoids.

        Returns
        -------
        iterator of Structure
            For up to five buyers and five goods, each with a count of 1.
        """
        return structures(self._bids)

    def __repr__(self) -> str:
        return f"<AssignmentMarket: {self._data}>"
