"""Kaneko and Ito (2008), recomputed from their Tables 2.1 and 2.2.

*An Equilibrium-Econometric Analysis of Rental Housing Markets with Indivisibilities*, the preliminary version
of 3 June. The listings are not published, so eta, the measure of fit, divides by the printed sum of squares.
U1, U2, U3 and (5.7) are the utilities that section 5 tries. It gives no lowest rent for the first three, so
one is fitted, as the paper does for (5.7). The shift of consumption in (5.7) cannot be estimated together
with incomes, since only their sum matters.
"""

from collections.abc import Callable
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.loading import bundled_model
from rbsm_opt.rental import Estimate, LikelihoodRatio, Regression, RentalMarket, RentalResult
from rbsm_opt.studies.replicate.claims import SMALL, Found, Study, above, below, exactly, rounded
from rbsm_opt.words import listing

WITHIN = 2_389_029.28  # the denominator of (2.5), from the listings themselves
ROUNDING = 0.05  # of every entry of Table 2.2

STATIONS = ("Nakano", "Ogikubo", "Mitaka", "Tachikawa", "Hachioji", "Takao")
PRINTED = pd.DataFrame(  # Tables 2.1 and 2.2: k, h_k and p_k of the three sizes at each station
    [
        *[(11, 20.4, 78.5), (5, 100.4, 113.9), (1, 180.4, 154.8)],
        *[(12, 9.4, 74.3), (6, 89.4, 108.6), (2, 169.4, 149.0)],
        *[(14, -8.2, 68.7), (8, 71.8, 110.6), (3, 151.8, 140.0)],
        *[(16, -54.4, 56.4), (10, 25.6, 80.7), (4, 105.6, 116.6)],
        *[(17, -80.8, 50.0), (13, -0.8, 71.0), (7, 79.2, 104.0)],
        *[(18, -94.0, 48.0), (15, -14.0, 67.2), (9, 66.0, 98.1)],
    ],
    [f"{station} {size}" for station in STATIONS for size in ("5-25", "25-45", "45-65")],
    ["rank", "quality", "rent"],
)

LINEAR = {"scale": 100, "exponent": 1}
ROOT = {"coefficient": 255, "shift": 1000, "exponent": 0.5}
UTILITIES: dict[str, dict[str, Any]] = {
    "U1": {"attributes": {"time": {"coefficient": -1}, "size": {"coefficient": 1}}},
    "U2": {"attributes": {"time": {"coefficient": -2}, "size": ROOT}},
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
SHIFTS = 1_000, 10_000, 100_000, 400_000  # beta_2 of (5.4)
POWER = {"coefficient": "free", "exponent": "free"}
CLASSES: dict[str | int, dict[str, Any]] = {  # of utilities to search. Those of (5.4) go by their shifts
    "(5.1)": {},
    **{shift: {"attributes": {"time": {}, "size": {"shift": shift, "exponent": 0.5}}} for shift in SHIFTS},
    "(5.5)": {"attributes": {"time": {}, "size": {}}, "utility": LINEAR, "lowest_rent": "free"},
    "(5.6)": {
        "attributes": {"time": {**POWER, "limit": "free"}, "size": {**POWER, "shift": "free"}},
        "utility": {"scale": 100, "exponent": "free", "shift": "free"},
        "income": UTILITIES["(5.7)"]["income"],
        "lowest_rent": "free",
    },
}
LOWEST_RENTS = {"U1": (48, 60), "U2": (48,), "U3": (48, 41.3)}  # of (2.1), a round one, and of (6.10)
FROM_TABLES = "From the counts, means and deviations of Tables 2.1 and 2.2."
ETA_2_1, ETA_5_7, ETA_LINEAR = rounded("1.032"), rounded("1.025"), rounded("1.123")
ETAS = {"U1": rounded("3.259"), "U2": rounded("1.036"), "U3": rounded("1.124")}
OF_U2 = {"time": rounded("-2"), "size": rounded("255")}
SLOPES = {"time": rounded("-0.74"), "size": rounded("1.65")}
INTERCEPT = rounded("41.3")
CERTIFIED = 1e-9  # the relative error that an equilibrium's check allows
FITTED = 1e-6  # the share of the variation that an accepted estimate may leave


class Tokyo(Study, title="Kaneko and Ito (2008)"):
    @cached_property
    def market(self) -> RentalMarket:
        return RentalMarket.load(bundled_model("tokyo"))

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.market.categories

    @cached_property
    def solved(self) -> RentalResult:
        """Under utility (2.1)."""
        return self.record(self.market.solve("lemma"))

    @cached_property
    def tokyo_rents(self) -> pd.DataFrame:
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
    def best(self) -> Callable[[str | int], Estimate]:
        """The best fit in one of the `CLASSES`."""
        return cache(lambda name: self.fit(**CLASSES[name]))

    @cached_property
    def under_5_7(self) -> RentalResult:
        return self.fit(**UTILITIES["(5.7)"], lowest_rent="free").equilibrium

    @cached_property
    def likelihood_ratio(self) -> LikelihoodRatio:
        return self.under_5_7.likelihood_ratio()

    def squares(self, rents: pd.Series, *note: str) -> Found:
        """The theoretical discrepancy of (4.3), with the most that the rounded means can move it."""
        counts, gaps = self.table["count"], (self.table["mean"] - rents).abs()
        return Found(counts @ gaps**2, *note, slack=counts @ (2 * gaps * ROUNDING + ROUNDING**2))

    def eta(self, rents: pd.Series, *note: str) -> Found:
        """Eq. 4.4 over the printed denominator, which is free of rounding."""
        squares = self.squares(rents)
        return Found(1 + squares.value / WITHIN, *note, slack=squares.slack / WITHIN)


def _falls(result: RentalResult) -> tuple[pd.Series, str]:
    """The fall in the marginal utility of each term of (5.6) over its range in the market, with a note.

    Exponents alone do not show this: a power with a large shift is almost linear.
    """
    values, table, homes = result.market.parameters, result.market.categories, result.occupancy
    money = homes[["lowest_income", "highest_income"]].sub(result.rents, axis=0).stack()
    terms = {
        "size": (table["size"] + values["size.shift"], values["size.exponent"]),
        "time": (values["time.limit"] - table["time"], values["time.exponent"]),
        "money": (money + values["utility.shift"], values["utility.exponent"]),
    }
    falls = {name: 1 - (x.max() / x.min()) ** (power - 1) for name, (x, power) in terms.items()}
    shown = listing([f"{name} {fall:.1%}" for name, fall in falls.items()])
    return pd.Series(falls), f"Over the market's range: {shown}."


claim = Tokyo.claim


@claim("Table 2.1", "Flats listed", exactly(8957))
def _flats(tokyo: Tokyo) -> Found:
    return Found(tokyo.table["count"].sum(), "The sum of its counts.")


@claim("Table 2.1", "Categories with the printed quality and rank", exactly(18))
def _qualities(tokyo: Tokyo) -> Found:
    close = (tokyo.solved.quality - PRINTED["quality"]).abs() <= ROUNDING
    same_rank = tokyo.tokyo_rents["rank"] == PRINTED["rank"]
    return Found((close & same_rank).sum(), "From utility (2.1) as printed.")


@claim("(2.2)", "Width of the range of h0 that meets the assumptions", above(0))
def _outside(tokyo: Tokyo) -> Found:
    low, high = tokyo.market.outside_range()
    note = f"From {low:.1f} to {high:.1f} everybody rents and nobody would spend everything."
    return Found(high - low, note)


@claim("Table 2.2", "Rent of {} m²", {str(k): rounded(f"{p:.1f}") for k, p in PRINTED["rent"].items()})
def _rent(category: str, tokyo: Tokyo) -> Found:
    rents, printed = tokyo.solved.rents, PRINTED["rent"][category]
    if tokyo.agreeing[category]:
        return Found(rents[category], "By Lemma 4.4, from the printed utility, incomes and lowest rent.")
    ours, theirs = tokyo.eta(rents).value, tokyo.eta(rents.mask(rents.index == category, printed)).value
    others = tokyo.agreeing.drop(category)
    digits = sum(a != b for a, b in zip(f"{rents[category]:06.1f}", f"{printed:06.1f}", strict=False))
    note = f"The printed rent does not follow from the printed utility, as {others.sum()} of the other 17 do."
    note += f" It differs in {digits} of its digits."
    etas = f"Ours gives eta {ours:.3f} and the printed rent {theirs:.3f}; (2.5) has {ETA_2_1.text}."
    only_ours = ETA_2_1.admits(ours) and not ETA_2_1.admits(theirs)
    return Found(rents[category], note, etas, corroborated=bool(others.all()) and digits == 1 and only_ours)


@claim("Footnote 10", "Largest relative change in a rent under normal incomes", SMALL, unpublished=True)
def _normal_incomes(tokyo: Tokyo) -> Found:
    income = {"distribution": "normal", "mean": 475, "sd": 250, "low": 100, "high": 850}
    rents = tokyo.record(tokyo.market.replace(income=income).solve()).rents
    note = "The paper gives no mean or deviation, so 475 and 250 are assumed."
    return Found((rents / tokyo.solved.rents - 1).abs().max(), note)


@claim("(2.5)", "Squares within categories", rounded("2,389,029.280"), unpublished=True)
def _within(tokyo: Tokyo) -> Found:
    within, table = tokyo.solved.discrepancy.within, tokyo.table
    note = "The listings are not published, so the rounded deviations are assumed exact."
    slack = (table["count"] - 1) @ (2 * table["sd"] * ROUNDING + ROUNDING**2)
    return Found(within, note, f"The printed sum is {WITHIN / within - 1:+.2%} from ours.", slack=slack)


@claim("(2.5)", "Squares that the rents add to the numerator", rounded("76,973.970"), unpublished=True)
def _added(tokyo: Tokyo) -> Found:
    note = "The listings are not published, so the rounded means are assumed exact."
    return tokyo.squares(tokyo.solved.rents, note)


@claim("(2.5)", "Eta of utility (2.1)", ETA_2_1)
def _eta(tokyo: Tokyo) -> Found:
    return tokyo.eta(tokyo.solved.rents, FROM_TABLES)


@claim("Theorem 3.1", "Epsilon when households average 10,000 listings, over that with 10", below(1))
def _sampling(tokyo: Tokyo) -> Found:
    table = tokyo.solved.sampling_experiment([10, 10_000])
    few, many = table["epsilon"]
    moved = table["moved"].iloc[0]
    note = f"Errors are assumed normal. With 10 listings, {moved:.0%} choose another category."
    return Found(many / few, note)


@claim("(4.6)", "Coefficient of determination", rounded("0.757"))
def _determination(tokyo: Tokyo) -> Found:
    return Found(tokyo.solved.discrepancy.determination, FROM_TABLES)


@claim("(4.9)", "Highest rent less lowest, which the recursion as written makes nil", exactly(0))
def _recursion(tokyo: Tokyo) -> Found:
    agree = tokyo.agreeing.sum()
    note = f"It has one h on both sides. With h_k and h_(k+1) it gives {agree} of the 18 rents of Table 2.2."
    return Found(np.ptp(tokyo.solved.rents), note, corroborated=agree >= len(PRINTED) - 1)


@claim("Lemma 4.4", "Relative gap from the maximum rents of GAME", exactly(0, CERTIFIED), slow=True)
def _lemma(tokyo: Tokyo) -> Found:
    game = tokyo.record(tokyo.market.solve("game", prices="max"))
    return Found(tokyo.solved.distance(game), "On all 8,957 households. The tolerance is the certificate's.")


@claim("(5.1)", "Best coefficient of {}", {"time": rounded("-2.2"), "size": rounded("4.0")})
def _best(attribute: str, tokyo: Tokyo) -> Found:
    return Found(tokyo.best("(5.1)").parameters[f"{attribute}.coefficient"], "At the lowest rent 48.")


@claim("(5.1)", "Best eta", ETA_2_1)
def _best_eta(tokyo: Tokyo) -> Found:
    return tokyo.eta(tokyo.best("(5.1)").equilibrium.rents, FROM_TABLES)


@claim("Section 5.1", "Eta of {}", ETAS, unpublished=True)
def _eta_of(name: str, tokyo: Tokyo) -> Found:
    fitted, others = tokyo.fit(**UTILITIES[name], lowest_rent="free"), []
    for lowest in LOWEST_RENTS[name]:
        result = tokyo.record(tokyo.market.replace(**UTILITIES[name], lowest_rent=lowest).solve())
        others.append(f"{tokyo.eta(result.rents).value:.4f} with {lowest:g}")
    cause = "Eta depends on the lowest rent, which the paper does not give."
    assumed = f"The one that fits best, {fitted.parameters['lowest_rent']:.1f}, is assumed."
    return tokyo.eta(fitted.equilibrium.rents, cause, assumed, f"Eta is {listing(others)}.")


@claim("(5.4)", "Best coefficient of {}, as in U2", OF_U2, unpublished=True)
def _root(attribute: str, tokyo: Tokyo) -> Found:
    best, assumed = tokyo.best(1_000), "The paper gives no lowest rent for U2, so 48 is assumed."
    note = f"It searched a grid, while ours is the exact optimum, with eta {best.eta:.4f}."
    return Found(best.parameters[f"{attribute}.coefficient"], assumed, note)


@claim("(5.4)", "Least fall in the best eta as beta2 rises to 400,000, then to linear size", above(0))
def _root_limit(tokyo: Tokyo) -> Found:
    etas = [tokyo.best(name).eta for name in (*SHIFTS, "(5.1)")]
    return Found(-np.diff(etas).max(), f"Eta falls from {etas[0]:.5f} to {etas[-1]:.5f}.")


@claim("(5.5)", "Best coefficient of {}, as in U3", {"time": rounded("-74"), "size": rounded("165")})
def _linear(attribute: str, tokyo: Tokyo) -> Found:
    return Found(tokyo.best("(5.5)").parameters[f"{attribute}.coefficient"], "With the lowest rent fitted.")


@claim("Section 5.2", "Eta of (5.7)", ETA_5_7)
def _eta_of_powers(tokyo: Tokyo) -> Found:
    return tokyo.eta(tokyo.under_5_7.rents, "With the lowest rent fitted, as in the paper.")


@claim("(5.6)", "Best eta", ETA_5_7)
def _best_powers(tokyo: Tokyo) -> Found:
    table = tokyo.best("(5.6)").table
    bound = listing(list(table.index[table["at_bound"]])) or "none"
    note = "Our search goes on to a better fit than (5.7), which the paper allows may be a local optimum."
    return tokyo.eta(tokyo.best("(5.6)").equilibrium.rents, note, f"Parameters of ours on a bound: {bound}.")


@claim("Section 5.2", "Fall in marginal utility: least step from size to time to money", above(0))
def _diminishing(tokyo: Tokyo) -> Found:
    falls, note = _falls(tokyo.under_5_7)
    return Found(falls.diff().min(), f"Under (5.7). {note}")


@claim("Section 5.2", "The same at the best fit of (5.6)", above(0))
def _diminishing_at_best(tokyo: Tokyo) -> Found:
    falls, note = _falls(tokyo.best("(5.6)").equilibrium)
    return Found(falls.diff().min(), f"The paper reads the order off (5.7), but others fit better. {note}")


@claim("Theorem 6.1", "Eta with a quality for each category", exactly(1, FITTED))
def _ex_post(tokyo: Tokyo) -> Found:
    return Found(tokyo.record(tokyo.market.fit("ex-post")).eta, "The tolerance is that of an estimate.")


@claim("Theorem 6.4", "Best eta of linear utility less that of the regression", exactly(0, FITTED))
def _equivalence(tokyo: Tokyo) -> Found:
    return Found(tokyo.best("(5.5)").eta - tokyo.regression.eta, "The tolerance is that of an estimate.")


@claim("(6.10)", "Regression slope of {}", SLOPES)
def _slope(attribute: str, tokyo: Tokyo) -> Found:
    return Found(tokyo.regression.coefficients[attribute], FROM_TABLES)


@claim("(6.10)", "Regression intercept", INTERCEPT)
def _intercept(tokyo: Tokyo) -> Found:
    line = tokyo.regression
    sloped = tokyo.table[list(SLOPES)].mul([slope.low for slope in SLOPES.values()]).sum(axis=1)
    ours, theirs = tokyo.eta(sloped + line.intercept).value, tokyo.eta(sloped + INTERCEPT.low).value
    cause = f"The printed figure seems to be the lowest rent, which is {line.rents.min():.1f} here."
    etas = f"With the printed slopes, our intercept gives eta {ours:.3f} and the printed one {theirs:.3f};"
    only_ours = ETA_LINEAR.admits(ours) and not ETA_LINEAR.admits(theirs)
    return Found(line.intercept, cause, etas, f"the paper has {ETA_LINEAR.text}.", corroborated=only_ours)


@claim("Section 6.2", "Eta of the regression", ETA_LINEAR)
def _regression_eta(tokyo: Tokyo) -> Found:
    return tokyo.eta(tokyo.regression.rents, FROM_TABLES)


@claim("Section 7.2", "Log likelihood ratio of (5.7) over its 5% point", below(1, "below 1: not rejected"))
def _not_rejected(tokyo: Tokyo) -> Found:
    test, eta = tokyo.likelihood_ratio, tokyo.eta(tokyo.under_5_7.rents)
    # The least ratio of any rents with that eta. (7.4) is concave in the squares, so one category takes all.
    counts, squares = tokyo.table["count"], (ETA_5_7.low - ETA_5_7.tolerance - 1) * WITHIN
    least = (counts / 2 * np.log1p(squares / ((counts - 1) * (tokyo.table["sd"] + ROUNDING) ** 2))).min()
    note = f"The sentence contradicts section 8, which says rejected. Ours is {test.log_ratio:.1f} against"
    note += f" {test.critical_value:.1f}, and any rents with eta {ETA_5_7.text} have at least {least:.1f}."
    is_forced = ETA_5_7.admits(eta.value) and test.critical_value < least <= test.log_ratio
    return Found(test.log_ratio / test.critical_value, note, corroborated=is_forced)


@claim("Section 8", "Log likelihood ratio of (5.7) over its 5% point", above(1, "above 1: rejected"))
def _rejected(tokyo: Tokyo) -> Found:
    test, counts = tokyo.likelihood_ratio, tokyo.table["count"]
    worst = test.by_category["share"].nlargest(3).sum()
    by_n = tokyo.table.assign(sd=tokyo.table["sd"] * np.sqrt(counts / (counts - 1)))
    other = tokyo.record(tokyo.under_5_7.market.replace(categories=by_n).solve()).likelihood_ratio()
    note = f"{test.log_ratio:.1f} against {test.critical_value:.1f}, or {other.log_ratio:.1f} if Table 2.2's"
    note += f" deviations divide by n. Three categories make {worst:.0%} of it."
    return Found(test.log_ratio / test.critical_value, note)


@claim("Section 8", "Fall in the marginal utility of size less that of time", above(0))
def _swapped(tokyo: Tokyo) -> Found:
    (falls, note), eta = _falls(tokyo.under_5_7), tokyo.eta(tokyo.under_5_7.rents)
    cause = "It swaps the two, against section 5.2 and (5.7)."
    in_order = falls.is_monotonic_increasing and ETA_5_7.admits(eta.value)
    return Found(falls["size"] - falls["time"], cause, note, corroborated=in_order)
