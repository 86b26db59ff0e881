"""Kaneko and Ito (2008), recomputed from their Tables 2.1 and 2.2."""

from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from rbsm_opt.rental import RentalResult
from rbsm_opt.rental.outside import outside_range
from rbsm_opt.studies.replicate.claims import Found, Paper, above, below, exactly, in_words, rounded
from rbsm_opt.studies.replicate.tokyo import (
    PRINTED,
    ROUNDING,
    UTILITIES,
    WITHIN,
    Tokyo,
    falls_in_marginal_utility,
)
from rbsm_opt.words import listing

PAPER = Paper("Kaneko and Ito (2008)", Tokyo)
ETA_2_1, ETA_5_7, ETA_LINEAR = rounded("1.032"), rounded("1.025"), rounded("1.123")
SLOPES = {"time": rounded("-0.74"), "size": rounded("1.65")}
INTERCEPT = rounded("41.3")
CERTIFIED = 1e-9  # the relative error that an equilibrium's check allows
FITTED = 1e-6  # the share of the variation that an accepted estimate may leave


@PAPER.claim("Table 2.1", "Flats listed", exactly(8957))
def _flats(tokyo: Tokyo) -> Found:
    return Found(tokyo.table["count"].sum())


@PAPER.claim("Table 2.1", "Categories with the printed quality and rank", exactly(18))
def _qualities(tokyo: Tokyo) -> Found:
    close = (tokyo.solved.quality - PRINTED["quality"]).abs() <= ROUNDING
    return Found((close & (tokyo.rents["rank"] == PRINTED["rank"])).sum())


@PAPER.claim("(2.2)", "Width of the range of h0 that meets the assumptions", above(0))
def _outside(tokyo: Tokyo) -> Found:
    low, high = outside_range(tokyo.market._data, tokyo.market._data.values())
    return Found(
        high - low, f"From {low:.1f} to {high:.1f} everybody rents and nobody would spend everything."
    )


def _rent(category: str, tokyo: Tokyo) -> Found:
    rents, printed = tokyo.solved.rents, PRINTED.loc[category, "rent"]
    if tokyo.agreeing[category]:
        return Found(rents[category])
    ours, theirs = tokyo.eta(rents), tokyo.eta(rents.mask(rents.index == category, printed))
    others = tokyo.agreeing.drop(category)
    digits = sum(a != b for a, b in zip(f"{rents[category]:06.1f}", f"{printed:06.1f}", strict=False))
    return Found(
        rents[category],
        f"{others.sum()} of the other 17 rents agree, and this one differs in {digits} of its digits. Ours "
        f"gives eta {ours.value:.3f} and the printed rent {theirs.value:.3f}; (2.5) has {ETA_2_1.text}.",
        corroborated=others.all()
        and digits == 1
        and ETA_2_1.admits(ours.value)
        and not ETA_2_1.admits(theirs.value),
    )


for _name, _printed in PRINTED["rent"].items():
    PAPER.claim("Table 2.2", f"Rent of {_name} m²", rounded(f"{_printed:.1f}"))(partial(_rent, _name))


@PAPER.claim(
    "Footnote 10",
    "Largest relative change in a rent under normal incomes",
    in_words("small"),
    unpublished=True,
)
def _normal_incomes(tokyo: Tokyo) -> Found:
    income = {"distribution": "normal", "mean": 475, "sd": 250, "low": 100, "high": 850}
    rents = tokyo.record(tokyo.market.replace(income=income).solve()).rents
    return Found((rents / tokyo.solved.rents - 1).abs().max(), "Mean 475 and deviation 250 are assumed.")


@PAPER.claim("(2.5)", "Squares within categories", rounded("2,389,029.280"), unpublished=True)
def _within(tokyo: Tokyo) -> Found:
    within, table = tokyo.solved.discrepancy.within, tokyo.table
    note = f"The printed sum is {WITHIN / within - 1:+.2%} from ours, with the deviations assumed exact."
    return Found(within, note, (table["count"] - 1) @ (2 * table["sd"] * ROUNDING + ROUNDING**2))


@PAPER.claim("(2.5)", "Squares that the rents add to the numerator", rounded("76,973.970"), unpublished=True)
def _added(tokyo: Tokyo) -> Found:
    return replace(tokyo.squares(tokyo.solved.rents), note="Each mean is assumed exact as printed.")


@PAPER.claim("(2.5)", "Eta of utility (2.1)", ETA_2_1)
def _eta(tokyo: Tokyo) -> Found:
    return tokyo.eta(tokyo.solved.rents)


@PAPER.claim("Theorem 3.1", "Epsilon when households average 10,000 listings, over that with 10", below(1))
def _sampling(tokyo: Tokyo) -> Found:
    table = tokyo.solved.sampling_experiment([10, 10_000])
    few, many = table["epsilon"]
    note = (
        f"Errors are assumed normal. With 10 listings, {table['moved'].iloc[0]:.0%} choose another category."
    )
    return Found(many / few, note)


@PAPER.claim("(4.6)", "Coefficient of determination", rounded("0.757"))
def _determination(tokyo: Tokyo) -> Found:
    return Found(tokyo.solved.discrepancy.determination)


@PAPER.claim("(4.9)", "Highest rent less lowest, which the recursion as written makes nil", exactly(0))
def _recursion(tokyo: Tokyo) -> Found:
    agree = tokyo.agreeing.sum()
    note = f"It has one h on both sides. With h_k and h_(k+1) it gives {agree} of the 18 rents of Table 2.2."
    return Found(np.ptp(tokyo.solved.rents), note, corroborated=agree >= len(PRINTED) - 1)


@PAPER.claim("Lemma 4.4", "Relative gap from the maximum rents of GAME", exactly(0, CERTIFIED), slow=True)
def _lemma(tokyo: Tokyo) -> Found:
    game = tokyo.record(tokyo.market.solve("game", prices="max"))
    return Found(tokyo.solved.distance(game), "On all 8,957 households. The tolerance is the certificate's.")


@PAPER.claim("(5.1)", "Best coefficient of time", rounded("-2.2"))
def _best_time(tokyo: Tokyo) -> Found:
    return Found(tokyo.best.parameters["time.coefficient"], "At the lowest rent 48.")


@PAPER.claim("(5.1)", "Best coefficient of size", rounded("4.0"))
def _best_size(tokyo: Tokyo) -> Found:
    return Found(tokyo.best.parameters["size.coefficient"], "At the lowest rent 48.")


@PAPER.claim("(5.1)", "Best eta", ETA_2_1)
def _best_eta(tokyo: Tokyo) -> Found:
    return tokyo.eta(tokyo.best.equilibrium.rents)


def _eta_of(name: str, tokyo: Tokyo) -> Found:
    """The paper gives no lowest rent for these utilities, and fits it in section 5.2."""
    fitted = tokyo.fit(**UTILITIES[name], lowest_rent="free")
    lowest = fitted.parameters["lowest_rent"]
    at_48 = tokyo.eta(tokyo.record(tokyo.market.replace(**UTILITIES[name]).solve()).rents)
    note = f"With the lowest rent fitted ({lowest:.1f}); at 48 it is {at_48.value:.3f}."
    return tokyo.eta(fitted.equilibrium.rents, note)


for _name, _printed in {"U1": "3.259", "U2": "1.036", "U3": "1.124"}.items():
    PAPER.claim("Section 5.1", f"Eta of {_name}", rounded(_printed))(partial(_eta_of, _name))


@PAPER.claim("(5.4)", "Best coefficient of time, as in U2", rounded("-2"))
def _root_time(tokyo: Tokyo) -> Found:
    return Found(tokyo.best_roots[1_000].parameters["time.coefficient"], "At the lowest rent 48.")


@PAPER.claim("(5.4)", "Best coefficient of size, as in U2", rounded("255"))
def _root_size(tokyo: Tokyo) -> Found:
    best = tokyo.best_roots[1_000]
    note = f"At the lowest rent 48. Our optimum has eta {best.eta:.4f}; the paper searched a grid."
    return Found(best.parameters["size.coefficient"], note)


@PAPER.claim("(5.4)", "Least fall in the best eta as beta2 rises to 400,000, then to linear size", above(0))
def _root_limit(tokyo: Tokyo) -> Found:
    etas = [estimate.eta for estimate in (*tokyo.best_roots.values(), tokyo.best)]
    return Found(-np.diff(etas).max(), f"Eta falls from {etas[0]:.5f} to {etas[-1]:.5f}.")


def _linear(attribute: str, tokyo: Tokyo) -> Found:
    return Found(tokyo.best_linear.parameters[f"{attribute}.coefficient"], "With the lowest rent fitted.")


for _name, _printed in {"time": "-74", "size": "165"}.items():
    PAPER.claim("(5.5)", f"Best coefficient of {_name}, as in U3", rounded(_printed))(partial(_linear, _name))

PAPER.claim("Section 5.2", "Eta of (5.7)", ETA_5_7)(partial(_eta_of, "(5.7)"))


@PAPER.claim("(5.6)", "Best eta", ETA_5_7)
def _best_powers(tokyo: Tokyo) -> Found:
    table = tokyo.best_powers.table
    bound = listing(list(table.index[table["at_bound"]])) or "none"
    note = f"The paper allows that its optimum may be local. Parameters of ours on a bound: {bound}."
    return tokyo.eta(tokyo.best_powers.equilibrium.rents, note)


def _falls(result: RentalResult) -> tuple[pd.Series, str]:
    falls = falls_in_marginal_utility(result)
    return (
        falls,
        f"Over the market's range: {listing([f'{name} {fall:.1%}' for name, fall in falls.items()])}.",
    )


@PAPER.claim("Section 5.2", "Fall in marginal utility: least step from size to time to money", above(0))
def _diminishing(tokyo: Tokyo) -> Found:
    falls, note = _falls(tokyo.under_5_7)
    return Found(falls.diff().min(), f"Under (5.7). {note}")


@PAPER.claim("Section 5.2", "The same at the best fit of (5.6)", above(0))
def _diminishing_at_best(tokyo: Tokyo) -> Found:
    falls, note = _falls(tokyo.best_powers.equilibrium)
    return Found(falls.diff().min(), note)


@PAPER.claim("Theorem 6.1", "Eta with a quality for each category", exactly(1, FITTED))
def _ex_post(tokyo: Tokyo) -> Found:
    return Found(tokyo.record(tokyo.market.fit("ex-post")).eta, "The tolerance is that of an estimate.")


@PAPER.claim("Theorem 6.4", "Best eta of linear utility less that of the regression", exactly(0, FITTED))
def _equivalence(tokyo: Tokyo) -> Found:
    return Found(tokyo.best_linear.eta - tokyo.regression.eta, "The tolerance is that of an estimate.")


def _slope(attribute: str, tokyo: Tokyo) -> Found:
    return Found(tokyo.regression.coefficients[attribute])


for _name, _printed in SLOPES.items():
    PAPER.claim("(6.10)", f"Regression slope of {_name}", _printed)(partial(_slope, _name))


@PAPER.claim("(6.10)", "Regression intercept", INTERCEPT)
def _intercept(tokyo: Tokyo) -> Found:
    line = tokyo.regression
    sloped = sum(slope.low * tokyo.table[name] for name, slope in SLOPES.items())
    ours, theirs = tokyo.eta(sloped + line.intercept), tokyo.eta(sloped + INTERCEPT.low)
    return Found(
        line.intercept,
        f"With the printed slopes, our intercept gives eta {ours.value:.3f} and the printed one "
        f"{theirs.value:.3f}; the paper has {ETA_LINEAR.text}. Our lowest rent is {line.rents.min():.1f}.",
        corroborated=ETA_LINEAR.admits(ours.value) and not ETA_LINEAR.admits(theirs.value),
    )


@PAPER.claim("Section 6.2", "Eta of the regression", ETA_LINEAR)
def _regression_eta(tokyo: Tokyo) -> Found:
    return tokyo.eta(tokyo.regression.rents)


@PAPER.claim(
    "Section 7.2", "Log likelihood ratio of (5.7) over its 5% point", below(1, "below 1: not rejected")
)
def _not_rejected(tokyo: Tokyo) -> Found:
    test, eta = tokyo.test, tokyo.eta(tokyo.under_5_7.rents)
    least = tokyo.least_log_ratio(ETA_5_7.low - ETA_5_7.tolerance)
    return Found(
        test.log_ratio / test.critical_value,
        f"{test.log_ratio:.1f} against {test.critical_value:.1f}. Any rents with the printed eta "
        f"{ETA_5_7.text} have at least {least:.1f}, and section 8 says rejected.",
        corroborated=ETA_5_7.admits(eta.value) and test.critical_value < least <= test.log_ratio,
    )


@PAPER.claim("Section 8", "Log likelihood ratio of (5.7) over its 5% point", above(1, "above 1: rejected"))
def _rejected(tokyo: Tokyo) -> Found:
    test, counts = tokyo.test, tokyo.table["count"]
    worst = test.by_category["share"].nlargest(3).sum()
    by_n = tokyo.table.assign(sd=tokyo.table["sd"] * np.sqrt(counts / (counts - 1)))
    other = tokyo.record(tokyo.under_5_7.market.replace(categories=by_n).solve()).likelihood_ratio()
    return Found(
        test.log_ratio / test.critical_value,
        f"{test.log_ratio:.1f} against {test.critical_value:.1f}, or {other.log_ratio:.1f} if Table 2.2's "
        f"deviations divide by n. Three categories make {worst:.0%} of it.",
    )


@PAPER.claim("Section 8", "Fall in the marginal utility of size less that of time", above(0))
def _swapped(tokyo: Tokyo) -> Found:
    (falls, note), eta = _falls(tokyo.under_5_7), tokyo.eta(tokyo.under_5_7.rents)
    return Found(
        falls["size"] - falls["time"],
        f"It swaps the two, against section 5.2 and (5.7). {note}",
        corroborated=falls.is_monotonic_increasing and ETA_5_7.admits(eta.value),
    )
