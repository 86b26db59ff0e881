"""The assignment market of Caplin and Leahy (2009)."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from time import perf_counter
from typing import TYPE_CHECKING, Any, Self

import pandas as pd

from rbsm_opt.assignment.certificate.hall import Verdict, verdict
from rbsm_opt.assignment.data import Data, Extreme
from rbsm_opt.assignment.enumeration import Structure, structures
from rbsm_opt.assignment.game import Effort, game
from rbsm_opt.assignment.labels import size_of
from rbsm_opt.assignment.reading import TABLES, Preferences, by_good, read
from rbsm_opt.assignment.result import AssignmentResult
from rbsm_opt.assignment.solving import a2_warnings, certified, idle_warnings, rounding_warnings
from rbsm_opt.assignment.utility import Linear
from rbsm_opt.core import Run
from rbsm_opt.errors import InputError, suggestion
from rbsm_opt.tables import Folder, Settings, Table
from rbsm_opt.tables.market import DeclaredMarket

if TYPE_CHECKING:
    from rbsm_opt.assignment.lp import LinearPrograms

EXTREMES: dict[str, tuple[Extreme, ...]] = {"min": ("min",), "max": ("max",), "both": ("min", "max")}


@dataclass(frozen=True)
class Existence:
    """What `check` found."""

    text: str
    warnings: tuple[str, ...]

    def __str__(self) -> str:
        return self.text


class AssignmentMarket(DeclaredMarket):
    """Each buyer takes at most one good, for value + g(wealth - price), against outside + g(wealth).

    The arguments are the tables of a model folder and its `[utility]`, which is linear if left out.
    `utility` may also be g itself: a function of (money), or of (buyer, good, money).
    """

    kind = "assignment"
    formulations = ("game", "lp")

    def __init__(
        self,
        *,
        buyers: pd.DataFrame,
        goods: pd.DataFrame,
        values: pd.DataFrame,
        utility: Mapping[str, Any] | Callable[..., float] | None = None,
    ) -> None:
        sources = {"buyers": buyers, "goods": goods, "values": values}
        self._tables = {name: Table.of(source, name) for name, source in sources.items()}
        given = {} if utility is None else utility
        self._preferences: Preferences = given if callable(given) else Settings.of(given, "utility")
        self._inputs = read(self._tables, self._preferences)
        self._data = Data.of(self._inputs)

    @classmethod
    def from_folder(cls, folder: Folder) -> Self:
        folder.only(*TABLES)
        folder.settings.only("utility")
        parts: dict[str, Any] = {name: folder.table(name) for name in TABLES}
        parts["utility"] = folder.settings.section("utility")
        return cls(**parts)

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        return {name: table.frame(TABLES[name]) for name, table in self._tables.items()}

    @property
    def settings(self) -> dict[str, Any]:
        given = self._preferences
        return {"utility": given.to_dict() or {"form": "linear"} if isinstance(given, Settings) else given}

    def replace(self, **changes: Any) -> Self:
        """A new market with these tables, or the utility, replaced."""
        parts: dict[str, Any] = {**self._tables, "utility": self._preferences}
        for name in changes.keys() - parts.keys():
            raise InputError(
                f"An assignment market has no table or setting '{name}'. {suggestion(name, parts)}"
            )
        return type(self)(**parts | changes)

    def files(self) -> dict[str, Any]:
        if callable(self._preferences):
            raise InputError("A utility that is a Python function cannot be saved. Use a named form.")
        return super().files()

    def check(self) -> Existence:
        """Whether an equilibrium exists: by Assumption A2, or where that fails by finding one."""
        if doubts := a2_warnings(self._data):
            self.solve(prices="min")
        reason = "one was found and certified" if doubts else "nobody would spend all their wealth"
        text = f"An equilibrium exists: {reason}.\n{size_of(self._inputs)}."
        return Existence(text, (*idle_warnings(self._data), *doubts))

    def solve(  # type: ignore[override]
        self,
        formulation: str = "auto",
        *,
        prices: str = "both",
        trace: bool = False,
        max_iterations: int | None = None,
    ) -> AssignmentResult:
        """The certified equilibria with the lowest prices ("min"), the highest ("max") or "both".

        The formulation is "game", which "auto" means, or for linear utility "lp". `trace` keeps GAME's steps.
        """
        given = {"formulation": formulation, "prices": prices, "trace": trace}
        options = Settings.of({**given, "max_iterations": max_iterations}, "solve")
        extremes = EXTREMES[options.text("prices", choices=EXTREMES)]
        effort = Effort(
            options.integer("max_iterations", None, minimum=0), [] if options.flag("trace") else None
        )
        by_lp = options.text("formulation", choices=("auto", *self.formulations)) == "lp"
        programs = self._programs(trace) if by_lp else None

        data, started = self._data, perf_counter()
        found, certificates = {}, []
        for extreme in extremes:
            found[extreme], certificate = certified(self._inputs, data, extreme, programs or game, effort)
            certificates.append(certificate)
        run = Run("game", "networkx", effort.steps, perf_counter() - started)
        if programs:
            run = programs.run(run.iterations, run.seconds)
        residuals = {name: max(c.residuals[name] for c in certificates) for name in certificate.residuals}
        warnings = (*idle_warnings(data), *a2_warnings(data), *rounding_warnings(data, certificates))
        return AssignmentResult(self, run, residuals, warnings, self._inputs, found, effort.trace)

    def verify(self, prices: pd.Series | Mapping[str, float]) -> Verdict:
        """Whether these prices are an equilibrium; if not, the goods that show it (Theorem 1)."""
        return verdict(self._inputs, by_good(self._inputs, prices, "price"))

    def structures(self) -> Iterator[Structure]:
        """Every GA-structure of a tiny market: the brute force that GAME avoids (section 4)."""
        return structures(self._inputs, self._data)

    def __repr__(self) -> str:
        return f"<AssignmentMarket: {size_of(self._inputs)}>"

    def _programs(self, trace: bool) -> LinearPrograms:
        if not isinstance(self._data.utility, Linear):
            raise InputError("The formulation 'lp' needs linear utility. Use 'game'.")
        if trace:
            raise InputError(
                "Only the formulation 'game' has steps to trace. Use it, or leave out the trace."
            )
        from rbsm_opt.assignment.lp import LinearPrograms

        return LinearPrograms()
