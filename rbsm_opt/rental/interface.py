"""What `studies` may read of a rental market beyond its public methods. It is internal too."""

from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.market import RentalMarket


def data_of(market: RentalMarket) -> RentalData:
    return market._data
