"""The error on listings that a fit has not seen, beside that of the regressions an economist would run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import InputError, prefixed
from rbsm_opt.rental.categories import Listings
from rbsm_opt.rental.data import RentalData
from rbsm_opt.rental.estimation import Rebuild, fit, require_observations
from rbsm_opt.rental.result import RentalResult
from rbsm_opt.rental.schema import Arguments, Array
from rbsm_opt.rental.statistics import least_squares, smearing
from rbsm_opt.words import amount

OURS, BENCHMARKS = "equilibrium", ("log-linear", "log-log")


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Result):
    """Each listing's rent, predicted by fits that did not see it. Made by `RentalMarket.cross_validate`.

    Three models get the same attributes and the same folds. "equilibrium" is the market. "log-linear"
    regresses the logarithm of rent on the attributes. "log-log" also takes the logarithm of each number for
    which that fits its own listings better. Both use Duan's smearing. Every usable listing is scored, even
    one to which `predict` would give no rent. In all three, a label that the other folds lack gets the mean
    effect of dwellings with its other labels.

    Attributes
    ----------
    run : Run
        The method, and the iterations and time of all folds.
    residual : float
        The largest that the check of any fold's estimate found.
    warnings : tuple of str
        What to know before using the numbers.
    predictions : pandas.DataFrame
        For each usable listing: its `place`, `fold` and listed `rent`, and each model's prediction.
    """

    run: Run
    residual: float
    warnings: tuple[str, ...]
    predictions: pd.DataFrame
    _seed: int
    _account: str  # of the listings that no model sees

    @property
    def errors(self) -> pd.DataFrame:
        """By model: the root mean squared error `rmse`, the mean absolute error `mae`, and `mape` in percent.

        `rmse_gap` is a regression's rmse less the market's, so it is positive where the market does better.
        `rmse_gap_se` is its standard error over listings, with the fitted models taken as given.
        """
        table = self.predictions.dropna()
        errors = table[[OURS, *BENCHMARKS]].sub(table["rent"], axis=0).rename_axis(columns="model")
        rmse = (errors**2).mean() ** 0.5
        influence = errors**2 / (2 * rmse)  # of each listing on the rmse, by the delta method
        scores = pd.DataFrame({"rmse": rmse, "mae": errors.abs().mean()})
        scores["mape"] = 100 * errors.abs().div(table["rent"], axis=0).mean()
        scores["rmse_gap"] = (rmse - rmse[OURS]).drop(OURS)
        scores["rmse_gap_se"] = influence.sub(influence[OURS], axis=0).sem().drop(OURS)
        return scores

    def overview(self) -> Overview:
        errors, table = self.errors, self.predictions.dropna()
        rmse, rival = errors["rmse"], str(errors["rmse_gap"].idxmin())
        gap, spread = errors["rmse_gap"][rival], errors["rmse_gap_se"][rival]
        verdict = "The market predicts better." if gap > 0 else "The regression predicts better."
        return Overview(
            f"Held-out RMSE {amount(rmse[OURS])}, against {amount(rmse[rival])} for {rival} regression",
            f"{self.run.formulation}, {self.run.solver}, {self.run.seconds:.3g} s",
            verdict if abs(gap) > 2 * spread else "The gap is within two standard errors.",
            [f"{len(table):,} listings in {table['fold'].nunique()} folds.", self._account],
            errors.to_string(index_names=False, na_rep="-", float_format=amount),
        )

    def tables(self) -> dict[str, pd.DataFrame]:
        return {"errors": self.errors.reset_index(), "held_out": self.predictions}

    def summary(self) -> dict[str, Any]:
        sizes = {"listings": len(self.predictions.dropna()), "folds": self.predictions["fold"].nunique()}
        errors = {model: row.dropna().to_dict() for model, row in self.errors.iterrows()}
        return {**super().summary(), "kind": "rental", **sizes, "seed": self._seed, "errors": errors}


def cross_validate(data: RentalData, options: Arguments, rebuild: Rebuild) -> CrossValidation:
    started, count = perf_counter(), options.folds
    if (listings := data.listings) is None:
        raise InputError("This market has only categories. Give it listings, so that some can be held out.")
    require_observations(data)
    if options.method == "ex-post":
        raise InputError("The method 'ex-post' predicts nothing, so it cannot be validated. Choose another.")
    if count > len(rows := listings.usable):
        raise options.error("folds", f"folds is {count}. It must be at most {len(rows)}, the listings.")
    folds = 1 + np.random.default_rng(options.seed).permutation(len(rows)) % count
    settings = data.settings.model_copy(update={"households": None})
    predicted, fits = np.empty((len(rows), 3)), []
    for fold in range(1, count + 1):
        seen, unseen = rows[folds != fold], rows[folds == fold]
        with prefixed(f"Without fold {fold} of {count}: "):
            # The listings were judged as a whole, so these are only binned afresh.
            fewer = Listings(listings.table, settings, seen, listings.faults)
            fits.append(fit(RentalData(data.tables, settings, fewer), options, rebuild))
        ours = best_guesses(fits[-1].equilibrium, fewer.kept, unseen)
        predicted[folds == fold] = np.column_stack([ours, *regressed_rents(seen, unseen, settings.rent)])

    places = [listings.table.place(row) for row in rows.index]
    table = pd.DataFrame({"place": places, "fold": folds, "rent": rows[settings.rent].to_numpy()})
    table[[OURS, *BENCHMARKS]] = predicted
    warnings = []
    if doubtful := [(fold, " ".join(one.warnings)) for fold, one in enumerate(fits, 1) if one.warnings]:
        fold, first = doubtful[0]
        warnings.append(f"{len(doubtful)} of {count} fits warn. Without fold {fold}: {first}")
    if lost := len(table) - len(table.dropna()):
        warnings.append(f"{lost:,} listings lie where a curve is not finite, and no model is scored on them.")
    iterations, residual = sum(one.run.iterations for one in fits), max(one.residual for one in fits)
    run = replace(fits[0].run, iterations=iterations, seconds=perf_counter() - started, history=())
    account = listings.account(listings.faults)
    return CrossValidation(run, residual, tuple(warnings), table, options.seed, account)


def best_guesses(result: RentalResult, seen: pd.DataFrame, unseen: pd.DataFrame) -> Array:
    """The market's rents even where `predict` withholds them, since a score must count the hard cases."""
    data, design = result._data, _design(seen, unseen)
    return result._rents_at(design[[(term.attribute, term.label) for term in data.terms]].to_numpy())


def regressed_rents(seen: pd.DataFrame, unseen: pd.DataFrame, rent: str) -> tuple[Array, Array]:
    """The rents of `unseen` listings, by regressing the log rents of those `seen` on their other columns.

    The first regression is log-linear. In the second, each number in turn enters by its logarithm (of 1 + x,
    if it can be 0) where that fits better.
    """
    target, size, seen = np.log(seen[rent].to_numpy()), len(seen), seen.drop(columns=rent)
    design = _design(seen, pd.concat([seen, unseen])).to_numpy()

    def fitted(design: Array) -> tuple[float, Array]:
        intercept, slopes = least_squares(design[:size], target, np.ones(size))
        logs = intercept + design @ slopes
        errors = target - logs[:size]
        return errors @ errors, np.exp(logs[size:] + smearing(errors))

    best = linear = fitted(design)
    for j, x in enumerate(design.T[: seen.select_dtypes("number").shape[1]]):
        if (least := x[:size].min()) >= 0 and len(np.unique(x[:size])) > 2:
            logged = design.copy()
            logged[:, j] = np.log(np.where(x > 0, x, least) if least else 1 + np.maximum(x, 0))
            if (trial := fitted(logged))[0] < best[0]:
                best, design = trial, logged
    return linear[1], best[1]


def _design(seen: pd.DataFrame, rows: pd.DataFrame) -> pd.DataFrame:
    """By attribute and label: the quantities of `rows`, and a dummy for each label that was `seen`.

    Another label gets the mix that the row's other labels imply, by least squares.
    """
    labels = {name: column.unique() for name, column in seen.select_dtypes(exclude="number").items()}
    keys = [(name, label) for name, known in labels.items() for label in known]
    past, design = (np.column_stack([np.ones(len(x)), *(x[a] == b for a, b in keys)]) for x in (seen, rows))
    found = {name: rows[name].isin(known) for name, known in labels.items()}
    given = np.column_stack([np.ones(len(rows), bool), *(found[name] for name, _ in keys)])
    for own in np.unique(given[~given.all(axis=1)], axis=0):
        alike, weights = (given == own).all(axis=1), np.linalg.lstsq(past[:, own], past[:, ~own])[0]
        design[np.ix_(alike, ~own)] = design[np.ix_(alike, own)] @ weights
    numbers = {(name, ""): rows[name].to_numpy(float) for name in seen if name not in labels and name in rows}
    return pd.DataFrame(numbers | dict(zip(keys, design.T[1:], strict=True)))
