"""What the components of any handed-over Pyomo model must equal."""

import pyomo.environ as pyo
from pytest import approx

from tests.land.cities import table, town


def varied_town():
    """With stock, stayers, an empty cluster, two suppliers, a barred bid and an option that is never let."""
    return town(
        agents=table("agent,count,income; rich,30,30; nobody,0,5; poor,70,10"),
        options=table(
            "zone,type,stock; centre,house,4; centre,flat,0; north,house,3; north,flat,9; south,flat,0"
        ),
        stayers=table("agent,zone,type,value; rich,north,flat,2"),
        suppliers=table("supplier,share; large,0.7; small,0.3"),
        barred=table(
            "agent,zone,type; rich,south,flat; rich,north,house; poor,north,house; nobody,north,house"
        ),
        regulations=table("regulation,zone,limit; cap,centre,45"),
        rent_level={"mean": 2},
        mu=2.0,
        lambda_=0.7,
    )


def assert_holds(model, result, agents=True):
    """The sets and quantities of `varied_town` are those of the result."""
    assert list(model.agents) == ["rich", "nobody", "poor"]
    assert list(model.zones) == ["centre", "north", "south"]
    assert list(model.types) == ["house", "flat"]
    assert list(model.suppliers) == ["large", "small"]
    assert list(model.options) == list(result.new_units["large"].index)
    expected = {"units": result.units.stack()[list(model.options)], "new_units": result.new_units}
    for name, series in (expected | ({"located": result.location} if agents else {})).items():
        found = {key: pyo.value(member) for key, member in model.component(name).items()}
        assert found == approx(series.to_dict(), rel=1e-6, abs=1e-9)
