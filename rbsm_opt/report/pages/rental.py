"""The pages of a rental market's equilibrium, estimate, predictions and cross-validation."""

import pandas as pd

from rbsm_opt.rental import CrossValidation, Estimate, Prediction, RentalResult
from rbsm_opt.report import charts
from rbsm_opt.report.pages import contents
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.parts import Contents, PageTable, Parts, Plot
from rbsm_opt.report.style import BLUE


def _market(result: RentalResult | Estimate) -> RentalResult:
    return result.equilibrium if isinstance(result, Estimate) else result


def price_ranges(result: RentalResult | Estimate) -> Parts:
    prices = _market(result).prices.dropna(axis=1)
    prices = prices.rename(columns={"min_price": "minimum", "max_price": "maximum"})
    caption = "The lowest and highest equilibrium rents. With many households they nearly meet."
    if prices.shape[1] == 1:
        caption = f"Only the {prices.columns[0]} rents were solved for."
    ranked = prices.sort_values(prices.columns[-1], ascending=False)
    yield Plot("prices", "Rents", caption, charts.ranges(ranked, "Rent", "categories"))


def who_lives_where(result: RentalResult | Estimate) -> Parts:
    found = _market(result)
    let = found.occupancy.query("households > 0").groupby(level=0, sort=False)
    incomes = pd.DataFrame({"poorest": let["lowest_income"].min(), "richest": let["highest_income"].max()})
    if len(incomes):
        ranked = incomes.loc[found.rents[incomes.index].sort_values(ascending=False).index]
        caption = "The incomes of the households in each category that is let."
        yield Plot("occupancy", "Who lives where", caption, charts.ranges(ranked, "Income", "categories"))


def fitted_against_observed(result: RentalResult | Estimate) -> Parts:
    found = _market(result)
    categories = found.market.categories
    if "mean" not in categories or categories["mean"].isna().all():
        return
    rents = {"equilibrium": found.rents}
    if isinstance(result, Estimate):
        rents["linear benchmark"] = result.regression.rents
        rents["log-linear benchmark"] = result.log_regression.rents
    figure, (axes,) = charts.canvas(3.8)
    handles = charts.against(axes, categories["mean"], pd.DataFrame(rents, categories.index), "rent")
    if len(rents) > 1:
        charts.legend(figure, handles, rents)
    caption = "A mark for each category, against the mean of its listings. A perfect fit lies on the line."
    yield Plot("fit", "Fitted against observed", caption, figure)
    table = pd.DataFrame({"listings": categories["count"], "mean rent": categories["mean"], **rents})
    table["squares"] = found.discrepancy.by_category
    caption = "Squares are the number of listings times the squared gap."
    yield PageTable("The worst fits", table.sort_values("squares", ascending=False), caption)


def categories(result: RentalResult) -> Parts:
    households = result.occupancy["households"].groupby(level=0).sum()
    table = result.prices.dropna(axis=1).assign(quality=result.quality, households=households)
    yield PageTable("Categories", worded(table).sort_values("quality", ascending=False), "The best first.")


def changes(result: RentalResult) -> Parts:
    if (table := result.tables().get("changes")) is None:
        return
    table = table.set_index("category")
    if len(change := table["change"].dropna()):
        caption = "In the categories that are let both before and after."
        if len(shown := charts.largest(change)) < len(change):
            caption = (
                f"The {len(shown)} largest changes, of {len(change):,} categories that are let both times."
            )
        yield Plot("changes", "Change in rent", caption, charts.bars(shown, "Change in rent"))
    yield PageTable("Before and after", worded(table), "A category that stands empty has no rent here.")


def predictions(result: Prediction) -> Parts:
    figure, (axes,) = charts.canvas(2.6)
    axes.hist(result.rents.dropna(), bins=min(40, max(5, int(result.rents.count() ** 0.5))), color=BLUE)
    axes.set(xlabel="Predicted rent", ylabel="Listings")
    charts.numbered(axes.yaxis, whole=True)
    yield Plot("predictions", "Predicted rents", "Of the listings that get a rent.", figure)
    table = result.table
    caveats = table.loc[table["caveat"] != "", "caveat"].value_counts()
    if len(caveats):
        yield PageTable("Caveats", caveats.to_frame("listings"))
    yield PageTable("Listings", result.tables()["predictions"], "In the order given.")


def held_out(result: CrossValidation) -> Parts:
    errors, table = result.errors, result.predictions.dropna()
    caption = (
        "The root mean squared error, the mean absolute error, and that in percent of the rent. "
        "The gap is positive where the market does better; se is its standard error."
    )
    yield PageTable("Held-out errors", worded(errors), caption)
    figure, (axes,) = charts.canvas(3.8)
    models = table[[errors.index[0], errors["rmse_gap"].idxmin()]]
    charts.legend(figure, charts.against(axes, table["rent"], models, "rent"), models.columns)
    caption = "A mark for each listing, as predicted without it by the market and by the better regression."
    yield Plot("held_out", "Predicted against listed", caption, figure)


def parameters(estimate: Estimate) -> Parts:
    caption = "Low to high is the bootstrap's 95% interval." if "low" in estimate.table else ""
    yield PageTable("Parameters", worded(estimate.table), caption)


@contents.register
def _(result: RentalResult) -> Contents:
    return Contents((changes, price_ranges, who_lives_where, fitted_against_observed, categories))


@contents.register
def _(result: Estimate) -> Contents:
    return Contents((parameters, fitted_against_observed, price_ranges, who_lives_where), records_loss=True)


@contents.register
def _(result: Prediction) -> Contents:
    return Contents((predictions,))


@contents.register
def _(result: CrossValidation) -> Contents:
    return Contents((held_out,))
