"""Rental markets with indivisible dwellings, and their estimation from listings (Kaneko and Ito 2008)."""

from rbsm_opt.rental.cross_validation import CrossValidation
from rbsm_opt.rental.estimation import Estimate
from rbsm_opt.rental.market import RentalMarket
from rbsm_opt.rental.prediction import Prediction
from rbsm_opt.rental.result import RentalResult
from rbsm_opt.rental.statistics import Discrepancy, LikelihoodRatio, Regression

__all__ = [
    "CrossValidation",
    "Discrepancy",
    "Estimate",
    "LikelihoodRatio",
    "Prediction",
    "Regression",
    "RentalMarket",
    "RentalResult",
]
