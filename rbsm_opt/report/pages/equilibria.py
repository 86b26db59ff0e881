"""Several equilibria of one land market, side by side."""

from rbsm_opt.land import Equilibria, LandResult
from rbsm_opt.report.atlas import CHANGE, Atlas, View, changes, layers_of
from rbsm_opt.report.pages import contents, land, zones
from rbsm_opt.report.pages.general import worded
from rbsm_opt.report.parts import Contents, PageTable, Parts
from rbsm_opt.report.text import of_all

PANELS = 4


def _best(found: Equilibria) -> tuple[dict[str, LandResult], str]:
    shown = {f"Equilibrium {n}": result for n, result in enumerate(found.results[:PANELS], 1)}
    return shown, of_all(len(shown), len(found), "the best")


def equilibria(found: Equilibria) -> Parts:
    yield PageTable("Equilibria", worded(found.table), "By falling welfare. Distance is from the first.")


def who_lives_where(found: Equilibria) -> Parts:
    shown, selection = _best(found)
    yield from land.locations(shown, selection)


def atlas(found: Equilibria) -> Atlas:
    cases, layers = zones.telling(*map(zones.of_equilibrium, found.results)), []
    for n, figures in enumerate(cases, 1):
        layers += layers_of(figures, period=n)
        if n > 1:
            layers += layers_of(changes(cases[0], figures), View(CHANGE, "Difference from the first"), n)
    rents = [layer for layer in layers if (layer.measure, layer.view) == (layers[0].measure, layers[0].view)]
    still = {f"Equilibrium {layer.period}": layer for layer in rents[:PANELS]}
    return Atlas(
        layers, layers[0], zones.CAPTION, "Equilibrium", zones.groups_of(found[0].market), {"map": still}
    )


@contents.register
def _(result: Equilibria) -> Contents:
    return Contents((equilibria, who_lives_where), result[0].market, atlas)
