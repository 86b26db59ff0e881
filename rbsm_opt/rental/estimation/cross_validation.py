"""The error on listings that a fit has not seen, beside that of the regressions an economist would run."""

from __future__ import annotations

from dataclasses import dataclass, replace
from time import perf_counter
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rbsm_opt.core import Overview, Result, Run
from rbsm_opt.errors import InputError, prefixed
from rbsm_opt.rental.estimation.fitting import require_observations
from rbsm_opt.rental.goodness import log_linear_forecast
from rbsm_opt.rental.prediction import best_guesses
from rbsm_opt.rental.settings import Arguments
from rbsm_opt.tables.market import inputs_of
from rbsm_opt.words import amount

if TYPE_CHECKING:
    from rbsm_opt.rental.market import RentalMarket

OURS, BENCHMARKS = "equilibrium", ("log-linear", "log-log")
EVERY = [-1e100, 1e100]


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Result):
    """Each listing's rent, predicted by fits that did not see it. Made by `RentalMarket.cross_validate`.

    Three models get the same attributes and the same folds. "equilibrium" is the market. "log-linear"
    regresses the logarithm of rent on the attributes. "log-log" also takes the logarithm of each number for
    which that fits its own listings better.

    Attributes
    ----------
    run : Run
        The method, and the iterations and time of all folds.
    residual : float
        The largest that the check of any fold's estimate found.
    warnings : tuple of str
        What to know before using the numbers.
    """

    run: Run
    residual: float
    warnings: tuple[str, ...]
    _predictions: pd.DataFrame
    _seed: int
    _account: str  # of the listings that no model sees

    @property
    def predictions(self) -> pd.DataFrame:
        """For each usable listing: its `place`, `fold` and listed `rent`, and each model's prediction."""
        return self._predictions.copy()

    @property
    def errors(self) -> pd.DataFrame:
        """By model: the root mean squared error `rmse`, the mean absolute error `mae`, and `mape` in percent.

        `rmse_gap` is a regression's rmse less the market's, so it is positive where the market does better.
        `rmse_gap_se` is its standard error over listings, with the fitted models taken as given.
        """
        table = self._predictions.dropna()
        errors = table[[OURS, *BENCHMARKS]].sub(table["rent"], axis=0).rename_axis(columns="model")
        rmse = (errors**2).mean() ** 0.5
        influence = errors**2 / (2 * rmse)
        return pd.DataFrame(
            {
                "rmse": rmse,
                "mae": errors.abs().mean(),
                "mape": 100 * errors.abs().div(table["rent"], axis=0).mean(),
                "rmse_gap": (rmse - rmse[OURS]).drop(OURS),
                "rmse_gap_se": influence.sub(influence[OURS], axis=0).sem().drop(OURS),
            },
            rmse.index,
        )

    def overview(self) -> Overview:
        errors, table = self.errors, self._predictions.dropna()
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
        sizes = {"listings": len(self._predictions.dropna()), "folds": self._predictions["fold"].nunique()}
        errors = {model: row.dropna().to_dict() for model, row in self.errors.iterrows()}
        return {**super().summary(), "kind": "rental", **sizes, "seed": self._seed, "errors": errors}


def cross_validate(market: RentalMarket, options: Arguments) -> CrossValidation:
    started, data = perf_counter(), market._data
    if (listings := data.listings) is None:
        raise InputError(
            "Cross-validation holds out listings, but this market has only categories. Give it listings."
        )
    require_observations(market)
    if options.method == "ex-post":
        raise InputError("The method 'ex-post' predicts nothing, so it cannot be validated. Choose another.")
    rows = pd.DataFrame(listings.columns).iloc[listings.usable]
    search, count = options.model_dump(exclude={"folds"}, exclude_unset=True), options.folds
    if count > len(rows):
        raise options.error("folds", f"folds is {count}. It must be at most {len(rows)}, the listings.")
    folds = 1 + np.random.default_rng(options.seed).permutation(len(rows)) % count
    predicted, runs, residual = np.empty((len(rows), 3)), [], 0.0
    doubtful: dict[int, tuple[str, ...]] = {}
    for fold in range(1, count + 1):
        seen, unseen = rows[folds != fold], rows[folds == fold]
        with prefixed(f"Without fold {fold} of {count}: "):
            estimate = _with_listings(market, seen).fit(**search)
            ours = best_guesses(estimate.equilibrium, unseen)
        theirs = (log_linear_forecast(seen, unseen, listings.rent, logs=logs) for logs in (False, True))
        predicted[folds == fold] = np.column_stack([ours, *theirs])
        runs.append(estimate.run)
        residual = max(residual, estimate.residual)
        if estimate.warnings:
            doubtful[fold] = estimate.warnings

    places = [listings.table.place(row) for row in listings.usable]
    table = pd.DataFrame({"place": places, "fold": folds, "rent": rows[listings.rent].to_numpy()})
    table[[OURS, *BENCHMARKS]] = predicted
    warnings = []
    for fold in list(doubtful)[:1]:
        warnings.append(
            f"{len(doubtful)} of {count} fits warn. Without fold {fold}: {' '.join(doubtful[fold])}"
        )
    if lost := len(table) - len(table.dropna()):
        warnings.append(f"{lost:,} listings lie where a curve is not finite, and no model is scored on them.")
    run = replace(
        runs[0], iterations=sum(r.iterations for r in runs), seconds=perf_counter() - started, history=()
    )
    unusable = listings.reasons.drop(listings.usable, errors="ignore")
    return CrossValidation(run, residual, tuple(warnings), table, options.seed, listings.account(unusable))


def _with_listings(market: RentalMarket, rows: pd.DataFrame) -> RentalMarket:
    """The same model of fewer listings. They were judged as a whole already, but a label may have gone."""
    attributes, categories = market.settings["attributes"], market._data.categories
    stated = {name: own.pop("effects", None) for name, own in attributes.items()}
    for name, own in attributes.items():
        own.setdefault("effects" if categories.has_labels(name) else "coefficient", "free")
        if not categories.has_labels(name):
            own.setdefault("range", EVERY)
    judged = {"rent_range": EVERY, "min_count": inputs_of(market).settings.min_count}
    fewer = market.replace(listings=rows, attributes=attributes, **judged)
    for name, effects in stated.items():
        if isinstance(effects, dict):
            present = fewer._data.categories.label_shares(name).columns
            attributes[name]["effects"] = {label: effects[label] for label in effects if label in present}
    return fewer.replace(attributes=attributes)
