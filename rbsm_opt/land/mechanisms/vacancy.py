"""A unit stays empty where no bid beats its owner's reserve rent, which is one more bidder in the auction.

    vacant[v, i] = U[v, i] exp(mu (reserve[v, i] - r[v, i]))

In welfare a vacant unit is worth its reserve rent.
"""

from collections.abc import Iterator

import numpy as np

from rbsm_opt.land.city import City
from rbsm_opt.land.data import Array, LandData
from rbsm_opt.land.mechanisms.base import BuiltIn, Restated, option_values
from rbsm_opt.land.reader import MONEY, Reader
from rbsm_opt.tables.market import Inputs
from rbsm_opt.tables.sections import Section, setting


class Vacancy(BuiltIn):
    class Settings(Section):
        reserve_rent: float | None = setting(
            "The rent at which a unit stays empty. Needed where stock exceeds demand", None, unit=MONEY
        )

    tables = option_values(
        "reserve_rents", "The rent at which a unit stays empty. `reserve_rent` is for options without a row"
    )
    is_structural = True

    @classmethod
    def read(cls, reader: Reader, data: LandData) -> LandData:
        table, common = reader.inputs["reserve_rents"], reader.settings.reserve_rent
        reserves = np.where(table.covered(), table.values(), -np.inf if common is None else common)
        return data.including(cls(), reserves=reserves)

    def welfare(self, city: City) -> float:
        data = city.data
        # An agent's value lacks euler / mu. Where the number of vacant units is fixed, so does theirs.
        values = data.reserves - (0.0 if data.free_entry else np.euler_gamma / data.mu)
        may_be_let = (data.reserves > -np.inf) & (data.allowed @ (data.counts > 0))
        return float(city.vacant[may_be_let] @ values[may_be_let])

    def check(self, city: City) -> Restated:
        return Restated(empty=np.exp(city.data.mu * (city.data.reserves - city.rents)))

    def warnings(self, city: City) -> Iterator[str]:
        data, traded = city.data, ~np.isnan(city.rents)
        if (data.reserves[traded] > -np.inf).any() and not (data.free_entry or city.vacant[traded].any()):
            cause = "reserve_rent has no effect, because no stock is left over."
            yield f'{cause} For vacancies beside building, set entry = "free" under [supply].'


def has_two_reserves(inputs: Inputs) -> bool:
    """Whether the table leaves no option to the setting."""
    return inputs.settings.reserve_rent is not None and bool(inputs["reserve_rents"].covered().all())


def require_one_reserve(inputs: Inputs) -> None:
    if has_two_reserves(inputs):
        cause = "the table reserve_rents gives every option another. Change that table, and remove this."
        raise inputs.settings.error("reserve_rent", cause)


def rents_when_let(data: LandData, let: Array | float) -> Array:
    """The rents at which this share of each option is let. nan without a reserve rent."""
    return np.where(data.reserves > -np.inf, data.reserves, np.nan) - np.log1p(-let) / data.mu
