"""Kaneko and Ito's market under each of their utilities, and what the rounding of Table 2.2 allows."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.loading import bundled_model
from rbsm_opt.rental import RentalMarket, RentalResult
from rbsm_opt.rental.estimation.estimate import Estimate
from rbsm_opt.rental.goodness import Regression
from rbsm_opt.rental.likelihood import LikelihoodRatio
from rbsm_opt.studies.replicate.claims import Found, Study
from rbsm_opt.tables import Folder

WITHIN = 2_389_029.28  # the denominator of (2.5), from the listings themselves
ROUNDING = 0.05  # of every entry of Table 2.2

PRINTED = pd.DataFrame(  # Tables 2.1 and 2.2: k, h_k and p_k of the three sizes at each station
    [
        *[(11, 20.4, 78.5), (5, 100.4, 113.9), (1, 180.4, 154.8)],
        *[(12, 9.4, 74.3), (6, 89.4, 108.6), (2, 169.4, 149.0)],
        *[(14, -8.2, 68.7), (8, 71.8, 110.6), (3, 151.8, 140.0)],
        *[(16, -54.4, 56.4), (10, 25.6, 80.7), (4, 105.6, 116.6)],
        *[(17, -80.8, 50.0), (13, -0.8, 71.0), (7, 79.2, 104.0)],
        *[(18, -94.0, 48.0), (15, -14.0, 67.2), (9, 66.0, 98.1)],
    ],
    [
        f"{station} {size}"
        for station in ("Nakano", "Ogikubo", "Mitaka", "Tachikawa", "Hachioji", "Takao")
        for size in ("5-25", "25-45", "45-65")
    ],
    ["rank", "quality", "rent"],
)

LINEAR = {"scale": 100, "exponent": 1}
UTILITIES: dict[str, dict[str, Any]] = {
    "U1": {"attributes": {"time": {"coefficient": -1}, "size": {"coefficient": 1}}},
    "U2": {
        "attributes": {
            "time": {"coefficient": -2},
            "size": {"coefficient": 255, "shift": 1000, "exponent": 0.5},
        }
    },
    "U3": {"attributes": {"time": {"coefficient": -74}, "size": {"coefficient": 165}}, "utility": LINEAR},
    "(5.7)": {
        "attributes": {
            "time": {"coefficient": 3.53, "limit": 140, "exponent": 0.75},
            "size": {"coefficient": 2.68, "shift": 200, "exponent": 0.91},
        },
        "utility": {"scale": 100, "shift": -25, "exponent": 0.4},
        "income": {"low": 94, "high": 1120},
    },
}


class Tokyo(Study):
    @cached_property
    def market(self) -> RentalMarket:
        return RentalMarket.from_folder(Folder(bundled_model("tokyo")))

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.market.categories

    @cached_property
    def solved(self) -> RentalResult:
        """Under utility (2.1)."""
        return self.record(self.market.solve("lemma"))

    @cached_property
    def rents(self) -> pd.DataFrame:
        ranks = self.solved.quality.rank(ascending=False).astype(int)
        return self.table.assign(rank=ranks, rent=self.solved.rents, printed=PRINTED["rent"])

    @cached_property
    def agreeing(self) -> pd.Series:
        """Whether each rent of Table 2.2 is ours, rounded."""
        return (self.solved.rents - PRINTED["rent"]).abs() <= ROUNDING

    @cached_property
    def regression(self) -> Regression:
        return self.market.regression()

    def fit(self, **changes: Any) -> Estimate:
        return self.record(self.market.replace(**changes).fit(starts=1))

    @cached_property
    def best(self) -> Estimate:
        """In the class (5.1)."""
        return self.fit()

    @cached_property
    def best_roots(self) -> dict[int, Estimate]:
        """In the class (5.4), by beta_2."""
        return {
            shift: self.fit(attributes={"time": {}, "size": {"shift": shift, "exponent": 0.5}})
            for shift in (1_000, 10_000, 100_000, 400_000)
        }

    @cached_property
    def best_linear(self) -> Estimate:
        """In the class (5.5)."""
        return self.fit(attributes={"time": {}, "size": {}}, utility=LINEAR, lowest_rent="free")

    @cached_property
    def best_powers(self) -> Estimate:
        """In the class (5.6), at the incomes of (5.7)."""
        free = {"coefficient": "free", "exponent": "free"}
        return self.fit(
            attributes={"time": {**free, "limit": "free"}, "size": {**free, "shift": "free"}},
            utility={"scale": 100, "exponent": "free", "shift": "free"},
            income=UTILITIES["(5.7)"]["income"],
            lowest_rent="free",
        )

    @cached_property
    def under_5_7(self) -> RentalResult:
        return self.fit(**UTILITIES["(5.7)"], lowest_rent="free").equilibrium

    @cached_property
    def test(self) -> LikelihoodRatio:
        return self.under_5_7.likelihood_ratio()

    def squares(self, rents: pd.Series) -> Found:
        """The theoretical discrepancy of (4.3), with the most that the rounded means can move it."""
        counts, gaps = self.table["count"], (self.table["mean"] - rents).abs()
        return Found(counts @ gaps**2, slack=counts @ (2 * gaps * ROUNDING + ROUNDING**2))

    def eta(self, rents: pd.Series, note: str = "") -> Found:
        """Eq. 4.4 over the printed denominator, which is free of rounding."""
        squares = self.squares(rents)
        return Found(1 + squares.value / WITHIN, note, squares.slack / WITHIN)

    def least_log_ratio(self, eta: float) -> float:
        """Of any rents with this eta. (7.4) is concave in the squares, so one category takes them all."""
        counts = self.table["count"]
        within = (counts - 1) * (self.table["sd"] + ROUNDING) ** 2
        return float((counts / 2 * np.log1p((eta - 1) * WITHIN / within)).min())

    def exhibits(self) -> dict[str, Any]:
        return {"tokyo_rents": vars(self).get("rents"), "likelihood_ratio": vars(self).get("test")}


def falls_in_marginal_utility(result: RentalResult) -> pd.Series:
    """Of each term of (5.6), from the least of it in the market to the most.

    Exponents alone do not show this: a power with a large shift is almost linear.
    """
    values, table, homes = result.market._data.values(), result.market.categories, result.occupancy
    money = homes[["lowest_income", "highest_income"]].sub(result.rents, axis=0).stack()
    terms = {
        "size": (table["size"] + values["size.shift"], values["size.exponent"]),
        "time": (values["time.limit"] - table["time"], values["time.exponent"]),
        "money": (money + values["utility.shift"], values["utility.exponent"]),
    }
    return pd.Series({name: 1 - (x.max() / x.min()) ** (power - 1) for name, (x, power) in terms.items()})
