"""The mechanisms that a model folder can ask for: one file each, and one line here, in order of reading."""

from rbsm_opt.land.mechanisms.anticipation import Anticipation
from rbsm_opt.land.mechanisms.attachment import Attachment
from rbsm_opt.land.mechanisms.budgets import Budgets
from rbsm_opt.land.mechanisms.demolition import Demolition
from rbsm_opt.land.mechanisms.economies import Economies
from rbsm_opt.land.mechanisms.migration import Migration
from rbsm_opt.land.mechanisms.neighbours import Neighbours
from rbsm_opt.land.mechanisms.owner_taxes import OwnerTaxes
from rbsm_opt.land.mechanisms.rent_caps import RentCaps
from rbsm_opt.land.mechanisms.rising_costs import RisingCosts
from rbsm_opt.land.mechanisms.roads import Roads
from rbsm_opt.land.mechanisms.vacancy import Vacancy

BUILT_IN = (
    Neighbours,
    Vacancy,
    Budgets,
    Economies,
    Anticipation,
    Attachment,
    Migration,
    RisingCosts,
    Demolition,
    OwnerTaxes,
    RentCaps,
    Roads,
)
