"""Rental markets with indivisible dwellings, and their estimation from listings (Kaneko and Ito 2008)."""

from rbsm_opt.rental.estimation.cross_validation import CrossValidation
from rbsm_opt.rental.estimation.estimate import Estimate
from rbsm_opt.rental.goodness import Discrepancy, Regression
from rbsm_opt.rental.likelihood import LikelihoodRatio
from rbsm_opt.rental.market import RentalMarket
from rbsm_opt.rental.prediction import Prediction
from rbsm_opt.rental.result import RentalResult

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
