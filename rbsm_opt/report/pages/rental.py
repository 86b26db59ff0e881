"""The pages of a rental market's equilibrium, and of its estimate."""

import pandas as pd

from rbsm_opt.rental.estimation.estimate import Estimate
from rbsm_opt.rental.result import RentalResult
from rbsm_opt.report import charts
from rbsm_opt.report.pages import contents
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.parts import Contents, Parts, Plot, Table


def _market(result: RentalResult | Estimate) -> RentalResult:
    return result.equilibrium if isinstance(result, Estimate) else result


def price_ranges(result: RentalResult | Estimate, _: object) -> Parts:
    prices = _market(result).prices.dropna(axis=1)
    prices = prices.rename(columns={"min_price": "minimum", "max_price": "maximum"})
    caption = "The lowest and highest equilibrium rents. With many households they nearly meet."
    if prices.shape[1] == 1:
        caption = f"Only the {prices.columns[0]} rents were solved for."
    ranked = prices.sort_values(prices.columns[-1], ascending=False)
    yield Plot("prices", "Rents", caption, charts.ranges(ranked, "Rent", "categories"))


def who_lives_where(result: RentalResult | Estimate, _: object) -> Parts:
    found = _market(result)
    let = found.occupancy.query("households > 0").groupby(level=0, sort=False)
    incomes = pd.DataFrame({"poorest": let["lowest_income"].min(), "richest": let["highest_income"].max()})
    if len(incomes):
        ranked = incomes.loc[found.rents[incomes.index].sort_values(ascending=False).index]
        caption = "The incomes of the households in each category that is let."
        yield Plot("occupancy", "Who lives where", caption, charts.ranges(ranked, "Income", "categories"))


def fitted_against_observed(result: RentalResult | Estimate, _: object) -> Parts:
    found = _market(result)
    categories = found.market.categories
    if "mean" not in categories or categories["mean"].isna().all():
        return
    rents = {"equilibrium": found.rents}
    if isinstance(result, Estimate):
        rents["linear benchmark"] = result.regression.rents
    figure, (axes,) = charts.canvas(3.8)
    handles = charts.against(axes, categories["mean"], pd.DataFrame(rents, categories.index), "rent")
    if len(rents) > 1:
        charts.legend(figure, handles, rents)
    caption = "A mark for each category, against the mean of its listings. A perfect fit lies on the line."
    yield Plot("fit", "Fitted against observed", caption, figure)
    table = pd.DataFrame({"listings": categories["count"], "mean rent": categories["mean"], **rents})
    table["squares"] = found.discrepancy.by_category
    caption = "Squares are the number of listings times the squared gap."
    yield Table("The worst fits", table.sort_values("squares", ascending=False), caption, most=6)


def categories(result: RentalResult, _: object) -> Parts:
    households = result.occupancy["households"].groupby(level=0).sum()
    table = result.prices.dropna(axis=1).assign(quality=result.quality, households=households)
    yield Table("Categories", worded(table).sort_values("quality", ascending=False), "The best first.", 24)


def parameters(estimate: Estimate, _: object) -> Parts:
    caption = "Low to high is the bootstrap's 95% interval." if "low" in estimate.table else ""
    yield Table("Parameters", worded(estimate.table), caption, most=40)


@contents.register
def _(result: RentalResult) -> Contents:
    return Contents((price_ranges, who_lives_where, fitted_against_observed, categories))


@contents.register
def _(result: Estimate) -> Contents:
    return Contents((parameters, fitted_against_observed, price_ranges, who_lives_where), records_loss=True)
