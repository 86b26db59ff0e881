"""A forecast that satisfies every equation says so when its numbers are hard to believe."""

import numpy as np
import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.cli import main
from tests.calibration.test_calibrate import warned
from tests.forecasting.test_forecast_region import grown
from tests.land.cities import table

ZONES = [f"z{n}" for n in range(40)]


def region(sites, **others):
    """Forty zones of 100 homes, which build about their sites each year."""
    return rb.LandMarket(
        agents=table("agent,count; all,3800"),
        zones=pd.DataFrame({"zone": ZONES, "sites": sites}),
        types=table("type; home"),
        options=pd.DataFrame({"zone": ZONES, "type": "home", "stock": 100.0}),
        costs=table("type,value; home,10"),
        supply={"entry": "free", "size": "sites"},
        reserve_rent=7.0,
        lambda_=0.1,
        **others,
    )


def test_building_that_nobody_needs_is_named_with_its_figures():
    path = grown(region(1.0), 0.0, [0, 10, 20])
    first, last = path.totals.loc[0], path.totals.loc[20]
    built = last["units"] - first["units"]
    (warning,) = path.warnings
    assert f"add {built:.2f} units of 'home'" in warning
    assert f"from {1 - 3800 / first['units']:.0%} in 0 to {1 - 3800 / last['units']:.0%} in 20" in warning


@pytest.mark.parametrize(("sites", "growth"), [(1.0, 0.01), (0.01, -0.01)])
def test_building_that_follows_demand_is_not_doubted(sites, growth):
    assert grown(region(sites), growth, [0, 10, 20]).warnings == ()


def test_a_zone_that_takes_most_building_is_named_unless_it_has_a_limit():
    sites = np.where(np.arange(40) == 7, 30.0, 0.25)
    path = grown(region(sites, nouns={"units": "homes"}, names={"zone": {"z7": "Dock"}}), 0.01, [0, 10, 20])
    units = path.units["home"].unstack("period")
    added = units[20] - units[0]
    (warning,) = path.warnings
    assert f"{added['z7'] / added.sum():.0%} go to 'Dock'" in warning
    assert f"(from {units[0]['z7']:.0f} to {units[20]['z7']:.0f} homes)" in warning

    for zone, doubts in ("z7", 0), ("z8", 1), ("", 1):
        limited = region(sites, regulations=table(f"regulation,zone,limit; room,{zone},9000"))
        assert len(grown(limited, 0.01, [0, 10, 20]).warnings) == doubts


def test_a_printout_ends_with_the_warnings_and_a_command_gives_them_once(tmp_path, capsys):
    market = region(1.0)
    path = grown(market, 0.0, [0, 20])
    assert str(path).splitlines()[-1] == f"Warning: {path.warnings[0]}"
    assert path._repr_html_().count("although the vacant share") == 1
    market.save(tmp_path / "model")
    (tmp_path / "still.toml").write_text("format = 1\nperiods = [0, 20]\n")
    assert main(["forecast", str(tmp_path / "model"), str(tmp_path / "still.toml")]) == 0
    printed = capsys.readouterr()
    assert [text.count("although the vacant share") for text in printed] == [0, 1]


def test_calibration_says_what_one_census_without_rents_cannot_show():
    market = region(1.0)
    solved = market.solve("newton").tables()
    assert rb.calibrate(market, solved, constants=True).warnings == ()
    assert warned(rb.calibrate(market, solved, ignore="rents", constants=True), "No rents are observed. ")
    census = {name: solved[name] for name in ("location", "rents")}
    bare = rb.calibrate(market.replace(options=None), census, constants=True)
    assert warned(bare, "100% of the units are beyond the model's stock")
