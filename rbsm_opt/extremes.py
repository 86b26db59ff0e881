"""What assignment and rental markets have in common: their equilibrium prices have a lowest and a highest."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
from pydantic import Field

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import InputError
from rbsm_opt.tables.sections import Section, Whole
from rbsm_opt.words import counted

Extreme = Literal["min", "max"]


class CommonArguments(Section):
    """Those that the calls of both markets take. A name has the same rule in each call."""

    prices: Literal["min", "max", "both"] = "both"
    max_iterations: Whole | None = Field(None, ge=0)
    seed: Whole = Field(0, ge=0)

    @classmethod
    def of(cls, call: str, **given: Any) -> Self:
        """The checked arguments of a call. None stands for the default."""
        return cls.checked(given, call)

    @property
    def extremes(self) -> tuple[Extreme, ...]:
        return ("min", "max") if self.prices == "both" else (self.prices,)


@dataclass(frozen=True)
class Existence:
    """That an assignment or rental market can be solved, or fitted. Made by its `check`.

    Attributes
    ----------
    text : str
        What was found, as it prints.
    warnings : tuple of str
        What to know before using the numbers.
    """

    text: str
    warnings: tuple[str, ...] = ()

    @property
    def lines(self) -> tuple[str, ...]:
        """The lines of `text`."""
        return tuple(self.text.splitlines())

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True, eq=False, repr=False)
class PriceRanges(Result):
    """The checked equilibria at one extreme or both."""

    market: Any  # its class is built on this one
    run: Run
    residuals: dict[str, float]
    warnings: tuple[str, ...]
    _prices: pd.DataFrame  # with a column 'min', 'max' or both

    @property
    def residual(self) -> float:  # type: ignore[override]
        """The largest of `residuals`."""
        return max(self.residuals.values())

    @property
    def prices(self) -> pd.DataFrame:
        """`min_price` and `max_price` by good or category, in money; NaN for one that was not asked for."""
        return self._prices.reindex(columns=["min", "max"]).add_suffix("_price").copy()

    def _overview(self, notes: Sequence[str], table: str) -> Overview:
        run = self.run
        how = f"{run.formulation}, {run.solver}, {counted(run.iterations, 'iteration')}, {run.seconds:.2g} s"
        return Overview("Equilibrium found", how, f"Largest residual {self.residual:.0e}.", notes, table)

    def summary(self) -> dict[str, Any]:
        own = {"kind": self.market.kind, "prices": list(self._prices), "residuals": self.residuals}
        return super().summary() | own

    def distance(self, other: PriceRanges) -> float:
        """The largest gap in prices, relative to the largest. With ties, allocations may rightly differ.

        Parameters
        ----------
        other
            A result for the same goods or categories.

        Returns
        -------
        float
        """
        gaps = (self._prices - other._prices).dropna(axis=1)
        if gaps.empty:
            raise InputError("The two results differ in their labels or extremes, so they have no distance.")
        return float(np.abs(gaps.to_numpy()).max() / (np.abs(self._prices.to_numpy()).max() or 1.0))
