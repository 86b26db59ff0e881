"""Several equilibria of one land market, side by side."""

from rbsm_opt.land import Equilibria, LandResult
from rbsm_opt.report.maps import maps
from rbsm_opt.report.pages import city, contents, land
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.parts import Contents, Parts, Plot, Table
from rbsm_opt.report.text import of_all
from rbsm_opt.tables.shapes import Shapes

PANELS = 4


def _best(found: Equilibria) -> tuple[dict[str, LandResult], str]:
    shown = {f"Equilibrium {n}": result for n, result in enumerate(found.results[:PANELS], 1)}
    return shown, of_all(len(shown), len(found), "the best")


def equilibria(found: Equilibria, _: object) -> Parts:
    yield Table("Equilibria", worded(found.table), "By falling welfare. Distance is from the first.")


def who_lives_where(found: Equilibria, _: object) -> Parts:
    shown, selection = _best(found)
    figure, caption = land.locations(shown)
    yield Plot("location", "Who lives where", caption + selection, figure)


def zone_map(found: Equilibria, shapes: Shapes | None) -> Parts:
    if shapes is not None:
        shown, selection = _best(found)
        rents = {title: city.mean_rents(result.rents, result.units) for title, result in shown.items()}
        yield Plot("map", "Map", "Mean rents, on one scale." + selection, maps(shapes, rents, alike=True))


@contents.register
def _(result: Equilibria) -> Contents:
    sections = (equilibria, who_lives_where, zone_map)
    return Contents(sections, result[0].market)
