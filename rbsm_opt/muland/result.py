"""An imported model, with what the import found."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.land import LandMarket, LandResult
from rbsm_opt.land.interface import data_of
from rbsm_opt.words import amount, counted


@dataclass(frozen=True, eq=False, repr=False)
class Import(Result):
    """A mu-Land model as a land market. Made by `import_muland`. `save` writes a model folder.

    Attributes
    ----------
    market : LandMarket
        The imported model.
    markets : DataFrame
        A row for each `market` of mu-Land: its `agents`, its `demand` in agents, its `stock` in units, and
        the `outcome`, which says how a gap between the two is closed.
    run : Run
        The method, its iterations and its time.
    residual : float
        The largest gap between the model's bids and mu-Land's terms, relative to their size.
    warnings : tuple of str
        What to know before using the numbers.
    """

    market: LandMarket
    markets: pd.DataFrame
    run: Run
    residual: float
    warnings: tuple[str, ...]
    _terms: int

    def solve(self, formulation: str = "auto", **options: Any) -> LandResult:
        """The equilibrium of the imported model.

        Parameters
        ----------
        formulation, **options
            As in `LandMarket.solve`.

        Returns
        -------
        LandResult
        """
        return self.market.solve(formulation, **options)

    def overview(self) -> Overview:
        data = data_of(self.market)
        return Overview(
            f"Imported {counted(len(data.agents), 'cluster')}, {counted(data.exists.sum(), 'option')} in "
            f"{counted(len(data.zones), 'zone')} and {counted(self._terms, 'bid term')}, with "
            f"{counted(len(self.warnings), 'warning')}",
            notes=[
                f"Market {name}: {counted(demand, 'agent')}, {amount(stock)} in stock ({outcome})."
                for name, _, demand, stock, outcome in self.markets.itertuples(index=False)
            ],
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return self.market.tables

    def summary(self) -> dict[str, Any]:
        return {**super().summary(), "kind": "land", "markets": self.markets.to_dict("records")}

    def files(self) -> dict[str, Any]:
        return {"summary.json": self.summary(), **self.market.files()}
