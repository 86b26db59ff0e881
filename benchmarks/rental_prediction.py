"""Held-out error on StreetEasy's 5,000 New York listings of June 2016, beside log-linear regression.

Run `python benchmarks/rental_prediction.py streeteasy.csv`, with the file from Codecademy's datasets (data by
StreetEasy, CC BY 4.0). A form is chosen on 2,000 of the listings. It is then scored once, on the other 3,000.
The incomes are assumed.
"""

import sys

import numpy as np

from rbsm_opt.rental import RentalMarket
from rbsm_opt.tables import read_table

INCOME = {"distribution": "lognormal", "median": 15000, "sigma": 0.6, "low": 4000}
CURVED = ("floor", "building_age_yrs", "min_to_subway")
AMENITIES = ("roofdeck", "washer_dryer", "doorman", "elevator", "dishwasher", "patio", "gym")
OTHERS = ("bedrooms", "bathrooms", *CURVED, "no_fee", *(f"has_{name}" for name in AMENITIES), "neighborhood")


def form(quantiles=10, curved=False, sigma=0.6):
    attributes = {"size_sqft": {"quantiles": quantiles, "exponent": "free"}}
    for name in OTHERS:
        attributes[name] = {"split": False} | (
            {"exponent": 0.25, "shift": 1} if curved and name in CURVED else {}
        )
    return {"attributes": attributes, "income": INCOME | {"sigma": sigma}, "utility": {"form": "log"}}


FORMS = {
    "plain": form(),
    "free spread of incomes": form(sigma="free"),
    "curved": form(curved=True),
    "both, with 40 sizes": form(40, curved=True, sigma="free"),
}
THREE_ATTRIBUTES = {  # the manual's first model, in which every attribute splits
    "attributes": {"size_sqft": {"quantiles": 8}, "building_age_yrs": {"quantiles": 3}, "borough": {}},
    "income": INCOME,
}


def validated(listings, settings):
    return RentalMarket(listings=listings, **settings).cross_validate(5, starts=1)


def main(file):
    listings = read_table(file).frame()
    order = np.random.default_rng(2016).permutation(len(listings))
    choosing, scoring = listings.iloc[order[:2000]], listings.iloc[order[2000:]]
    errors = {}
    for name, settings in FORMS.items():
        errors[name] = validated(choosing, settings).errors.loc["equilibrium", "rmse"]
        print(f"Choosing: '{name}' has RMSE {errors[name]:,.1f}.", flush=True)
    chosen = min(errors, key=errors.get)
    print(f"\nScoring '{chosen}':\n{validated(scoring, FORMS[chosen])}", flush=True)
    print(f"\nScoring three attributes that all split:\n{validated(scoring, THREE_ATTRIBUTES)}")
    whole = RentalMarket(listings=listings, **THREE_ATTRIBUTES).fit()
    print("\nThe same, fitted to all listings:", *str(whole).splitlines()[:2], sep="\n")


if __name__ == "__main__":
    main(sys.argv[1])
