"""Free entry, sizes, reserve rents, `among`, groups of zones, and a model's own start."""

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import brentq

import rbsm_opt as rb
from tests.land.cities import FORMULATIONS, random_region, table, town

each_formulation = pytest.mark.parametrize("formulation", FORMULATIONS)
FREE = {"entry": "free", "size": "acres"}
ZONES = "zone,access,acres,county; centre,1,2,city; north,0.4,3,shire; south,0,5,shire"
STOCK = (
    "zone,type,stock; centre,house,5; centre,flat,30; north,house,15; north,flat,10; "
    "south,house,25; south,flat,5"
)
HOMES = {"of": "income", "over": "agents", "as": "mean", "among": {"submarket": "homes"}}
WITH_FIRMS = {
    "agents": table("agent,count,income,submarket; rich,20,30,homes; poor,30,10,homes; shops,55,,work"),
    "types": table("type,space,submarket; house,1,homes; flat,0.5,work"),
}


def region(**changes):
    """100 agents and 90 units under free entry."""
    given = {"zones": table(ZONES), "options": table(STOCK), "supply": FREE, "reserve_rent": -1.0}
    return town(**given | {"mu": 1.5, "lambda_": 0.8} | changes)


def small_region(seed):
    return random_region(seed, most=(4, 3, 12))


@each_formulation
@pytest.mark.parametrize("count", [60, 130])
def test_one_option_clears_where_supply_less_vacancy_meets_demand(formulation, count):
    city = rb.LandMarket(
        agents=table(f"agent,count; a,{count}"),
        zones=table("zone,acres; z,4"),
        types=table("type; t"),
        options=table("zone,type,stock; z,t,100"),
        costs=table("value; 2"),
        reserve_rents=table("zone,value; z,1"),
        supply=FREE | {"years": 2.5},
        mu=2.0,
        lambda_=1.5,
    )

    def built(rent):
        return 2.5 * 4 * np.exp(1.5 * (rent - 2))

    rent = brentq(lambda r: (100 + built(r)) * (1 - np.exp(2 * (1 - r))) - count, 1, 9, xtol=1e-13)
    result = city.solve(formulation)
    assert result.rents.iloc[0, 0] == approx(rent)
    assert result.new_units.sum() == approx(built(rent))
    assert result.vacant.iloc[0, 0] == approx(100 + built(rent) - count)
    assert not result.relative_rents


@each_formulation
def test_without_stock_or_vacancy_the_supply_curve_alone_sets_rents(formulation):
    result = region(options=None, reserve_rent=None).solve(formulation)
    supply = np.array([[2], [3], [5]]) * np.exp(0.8 * (result.rents.to_numpy() - [0.9, 0.4]))
    assert result.units.to_numpy() == approx(supply)
    assert supply.sum() == approx(100)


@each_formulation
def test_needed_units_are_spread_in_proportion_to_size(formulation):
    alike = town(zones=table("zone,access,acres; a,0,1; b,0,3; c,0,0"), supply={"size": "acres"})
    assert alike.solve(formulation).units.sum(axis=1).to_numpy() == approx([25, 75, 0])


@pytest.mark.parametrize("seed", range(6))
def test_all_formulations_agree_on_random_regions(seed):
    city = small_region(seed)
    reference = city.solve("newton")
    for formulation in (name for name in FORMULATIONS if name != "newton"):
        result = city.solve(formulation)
        assert result.distance(reference) < 1e-6
        assert result.shadow_prices.to_numpy() == approx(reference.shadow_prices.to_numpy(), abs=1e-6)


@pytest.mark.parametrize("seed", range(20))
def test_loosening_limits_raises_no_rent_without_externalities(seed):
    city = small_region(seed)
    limits = city.tables["regulations"].query("regulation == 'homes'")
    city = city.replace(tastes=city.tables["tastes"].assign(neighbours=0), regulations=limits)
    more = limits["limit"] * np.random.default_rng(seed).uniform(1, 1.2, len(limits))
    before, after = city.solve("newton"), city.replace(regulations=limits.assign(limit=more)).solve("newton")
    assert (after.rents - before.rents).max().max() < 1e-8
    if before.shadow_prices.any():
        assert (after.rents - before.rents).min().min() < -1e-8


@each_formulation
@pytest.mark.parametrize("row", ["cap,centre,,37", "cap,,shire,57", "cap,,,102"])
def test_a_shadow_price_is_the_gain_in_welfare(formulation, row):
    city = region(regulations=table(f"regulation,zone,county,limit; {row}"), reserve_rent=0.3)
    area, limit = "".join(row.split(",")[1:3]) or None, float(row.split(",")[3])
    looser, tighter = (city.with_limit("cap", area, limit + d).solve("newton").welfare for d in (1e-4, -1e-4))
    price = city.solve(formulation).shadow_price("cap", *filter(None, [area]))
    assert price > 0.1
    assert price == approx((looser - tighter) / 2e-4, rel=1e-5)


def test_welfare_is_shared_by_agents_owners_and_builders():
    before, after = region().solve(), region(costs=table("type,value; house,0.5; flat,0.4")).solve()
    stock = region().attribute("stock")
    owners = (stock * (after.rents - before.rents)).sum().sum()
    builders = (after.new_units.sum() - before.new_units.sum()) / 0.8
    assert after.welfare - before.welfare == approx(after.benefit(before).sum() + owners + builders)
    assert owners < 0 < after.benefit(before).min()


def test_splitting_a_zone_with_its_size_and_stock_changes_no_total():
    settings = {
        "attributes": {"neighbours": {"of": "income", "over": "agents", "as": "mean"}},
        "tastes": table("agent,access,space,neighbours; rich,1.5,2,0.03; poor,0.8,0.5,0.01"),
        "regulations": table("regulation,county,limit; cap,shire,58"),
    }
    parts = region(
        zones=table(ZONES.replace("south,0,5,", "south,0,1,shire; twin,0,4,")),
        options=table(STOCK.replace("25; south,flat,5", "5; south,flat,1; twin,house,20; twin,flat,4")),
        **settings,
    ).solve()
    whole = region(**settings).solve()
    assert parts.totals("county", "type").to_numpy() == approx(whole.totals("county", "type").to_numpy())
    assert parts.welfare == approx(whole.welfare)


@each_formulation
def test_growth_in_one_submarket_leaves_an_unconnected_one_alone(formulation):
    more = WITH_FIRMS["agents"].assign(count=[20, 30, 80])
    before, after = (region(**WITH_FIRMS | given).solve(formulation) for given in ({}, {"agents": more}))
    assert after.rents["house"].to_numpy() == approx(before.rents["house"].to_numpy())
    assert (after.rents["flat"] > before.rents["flat"]).all()


LEVELS = [{"mean": 5, "agent": "rich"}, {"mean": 15, "agent": "shops"}]


@pytest.mark.parametrize(
    ("formulation", "given"),
    [(name, {"rent_level": LEVELS}) for name in FORMULATIONS]
    + [("newton", {})]
    + [
        (name, {"rent_level": LEVELS, "budget": {"share": 0.5, "softness": 1, "among": HOMES["among"]}})
        for name in ("newton", "clearing")
    ],
)
def test_offices_do_not_move_the_rents_of_homes(formulation, given):
    more = {"agents": WITH_FIRMS["agents"].assign(count=[20, 30, 165])}
    more["costs"] = table("type,value; house,0.9; flat,4")
    before, after = (town(**WITH_FIRMS | given | one).solve(formulation) for one in ({}, more))
    assert after.rents["house"].to_numpy() == approx(before.rents["house"].to_numpy())
    assert after.benefit(before)[["rich", "poor"]].to_numpy() == approx(0, abs=1e-5)
    means = (after.rents * after.units).sum() / after.units.sum()
    assert means.to_numpy() == approx([5, 15] if given else [0, 0], abs=1e-7)


@pytest.mark.parametrize("suppliers", [None, table("supplier,share; a,0.3; b,0.7")])
def test_a_result_is_an_exact_start_whatever_the_levels_of_its_submarkets(suppliers):
    city = town(**WITH_FIRMS, suppliers=suppliers, rent_level=[LEVELS[0], LEVELS[1] | {"mean": 1500}])
    assert city.solve("newton", start=city.solve("newton")).run.iterations == 0


@pytest.mark.parametrize("rule", [{"mean": 2}, LEVELS[0], {"zone": "south", "type": "house", "rent": 1}])
def test_submarkets_that_build_cannot_share_one_rent_level(rule):
    with pytest.raises(rb.InputError, match=r"'rich' and 'shops' .* each needs a rent level of its own"):
        town(**WITH_FIRMS, rent_level=rule).solve()


def test_a_result_says_when_its_rent_level_is_held():
    result = town(rent_level={"mean": 2}).solve("newton")
    assert 'The mean rent is held by rent_level. For rents that answer to supply, set entry = "free"' in str(
        result
    )
    assert "held" not in str(region().solve("newton"))


@each_formulation
@pytest.mark.parametrize("supply", [FREE, None])
def test_each_option_has_its_own_reserve_rent_or_none(formulation, supply):
    result = region(
        agents=table("agent,count; rich,30; poor,50"),
        reserve_rent=None,
        reserve_rents=table("county,type,value; ,house,0.5; shire,house,0.25"),
        supply=supply,
    ).solve(formulation)
    rates = (result.vacant / result.units)["house"]
    assert (result.rents["house"] + np.log(rates) / 1.5).to_numpy() == approx([0.5, 0.75, 0.75])
    assert not result.vacant["flat"].any()
    assert (result.new_units > 0).all() == bool(supply)


@each_formulation
def test_a_mean_among_households_leaves_out_firms_and_vacant_units(formulation):
    likes = table("agent,space,wealth,flats; rich,2,0.03,-0.3; poor,0.5,0.01,0; shops,0,0.02,0")
    flats = {"of": "space", "over": "supply", "as": "mean", "among": {"county": "shire"}}
    city = region(**WITH_FIRMS, attributes={"wealth": HOMES, "flats": flats}, tastes=likes, anticipation=0.5)
    result = city.solve(formulation)
    rich, poor = (result.location[agent].groupby("zone", sort=False).sum() for agent in ("rich", "poor"))
    assert result.attributes["wealth"].to_numpy() == approx((30 * rich + 10 * poor) / (rich + poor))
    space = result.units @ [1, 0.5] / result.units.sum(axis=1)
    assert result.attributes["flats"].to_numpy() == approx([np.nan, *space[1:]], nan_ok=True)
    assert result.warnings == ("'flats' has nothing to average in 'centre', so the region's mean counts.",)


PLAIN = {"wealth": {"of": "income", "over": "agents", "as": "mean"}}
HOUSES = "zone,type,stock; centre,house,5; north,house,15; south,house,25"
HOUSEHOLDS = "agent,count,income,submarket; rich,20,30,homes; poor,30,10,homes"


@pytest.mark.parametrize("income", ["", 0, 500])
@pytest.mark.parametrize("apart", ["submarket", "barred"])
def test_a_mean_counts_its_own_submarket_so_that_offices_leave_homes_as_they_were(income, apart):
    built = {"of": "space", "over": "supply", "as": "mean"}
    likes = {
        "attributes": PLAIN | {"built": built},
        "tastes": table("agent,access,wealth,built; rich,1,0.05,1"),
    }
    alone = region(
        **WITH_FIRMS | {"agents": table(HOUSEHOLDS)},
        barred=table("type; flat"),
        options=table(HOUSES),
        **likes,
    )
    given = WITH_FIRMS | {"agents": table(f"{HOUSEHOLDS}; shops,55,{income},work")}
    if apart == "barred":
        given = {name: one.drop(columns="submarket") for name, one in given.items()}
        given["barred"] = table("agent,type; rich,flat; poor,flat; shops,house")
    before, after = alone.solve("newton"), region(**given, **likes).solve("newton")
    assert after.attributes.to_numpy() == approx(before.attributes.to_numpy())
    assert after.rents["house"].to_numpy() == approx(before.rents["house"].to_numpy())


def test_a_mean_of_what_tells_submarkets_apart_is_their_mix():
    agents, mix = WITH_FIRMS["agents"].assign(firm=[0, 0, 1]), {"of": "firm", "over": "agents", "as": "mean"}
    result = region(**WITH_FIRMS | {"agents": agents}, attributes={"mix": mix}).solve("newton")
    shops = result.location["shops"].groupby("zone", sort=False).sum()
    assert result.attributes["mix"].to_numpy() == approx(shops / result.units.sum(axis=1))


def test_fewer_households_never_raise_rents():
    def mean_rent(count):
        agents = table(f"agent,count; rich,30; poor,{count - 30}")
        result = region(agents=agents, supply=None, rent_level={"mean": 3}).solve("newton")
        return (result.rents * result.units).sum().sum() / result.units.sum().sum()

    assert mean_rent(100) == approx(3) == mean_rent(90)
    assert mean_rent(70) < mean_rent(85) < 3
    with pytest.raises(rb.InputError, match="spare stock cannot raise rents"):
        mean_rent(89.99)


def test_a_mean_that_offices_share_is_a_ceiling_for_homes_too():
    def city(households, reserve):
        return rb.LandMarket(
            agents=table(f"agent,count,submarket; people,{households},homes; firms,30,work"),
            zones=table("zone; town"),
            types=table("type,submarket; house,homes; office,work"),
            options=table("zone,type,stock; town,house,100; town,office,0"),
            reserve_rents=table(f"type,value; house,{reserve}"),
            rent_level={"mean": 5},
        )

    def home_rent(*facts):
        return city(*facts).solve("newton").rents.loc["town", "house"]

    assert (home_rent(100, 1), home_rent(90, 1)) == approx((5, 1 - np.log(0.1)))
    with pytest.raises(rb.InputError, match="spare stock cannot raise rents"):
        home_rent(99, 1)
    assert home_rent(90, 6) == approx(6 - np.log(0.1))  # a mean below their reserve rent is not theirs
    path = rb.forecast(city(90, 6), {"periods": [2020, 2025], "movers": 0.1}, formulation="newton")
    assert path.rents.loc[2025].to_numpy() == approx(np.array([[6 - np.log(0.1), 5]]))
    observed = city(90, 6).solve("newton").tables()
    fitted = rb.calibrate(city(90, 6), observed, constants=True).market
    assert fitted.settings["rent_level"] == {"agent": "firms", "mean": approx(5)}


def test_investors_hold_vacant_units_in_a_forecast_too():
    """Their rent is 3 at 90 units, and would be 0.05 at the 60 that are let."""
    investors = {"mean": 3, "at_units": 90, "elasticity": 0.1}
    city = region(
        agents=table("agent,count; rich,30; poor,30"), supply=None, rent_level=investors, reserve_rent=1
    )
    rents = rb.forecast(city, {"periods": [2020, 2025]}, formulation="newton").rents
    assert rents.loc[2025].to_numpy() == approx(rents.loc[2020].to_numpy(), nan_ok=True)


def test_a_table_of_all_reserve_rents_leaves_no_room_for_the_setting(tmp_path):
    city = region().replace(reserve_rents=table("value; 0.5"))
    assert "reserve_rent" not in city.settings
    city.save(tmp_path / "m")
    settings = tmp_path / "m/model.toml"
    settings.write_text("reserve_rent = 2\n" + settings.read_text())
    for attempt in lambda: city.replace(reserve_rent=2), lambda: rb.load(tmp_path / "m"):
        with pytest.raises(rb.InputError, match="gives every option another"):
            attempt()


@pytest.mark.parametrize("changes", [{"mu": 2}, {"rent_level": {"mean": 5}}])
def test_levels_on_different_scales_give_no_benefit(changes):
    with pytest.raises(rb.InputError, match="cannot be compared"):
        town(**changes).solve("newton").benefit(town().solve("newton"))


def test_firms_in_a_zone_without_residents_bid_on_the_regions_mean():
    given = WITH_FIRMS | {
        "barred": table("zone,type; centre,house"),
        "tastes": table("agent,wealth; shops,0.1"),
    }
    result = region(**given, attributes={"wealth": HOMES}).solve()
    stated = table(ZONES).assign(wealth=result.attributes["wealth"].fillna(18).to_numpy())
    assert region(**given, zones=stated).solve().distance(result) < 1e-8


def test_the_warning_of_rent_above_income_leaves_out_those_without_one():
    agents = WITH_FIRMS["agents"].assign(income=[30, 10, 0])
    assert not region(**WITH_FIRMS | {"agents": agents}).solve("newton").warnings


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"rent_level": {"mean": 1}}, rb.InputError, "supply curve sets rents"),
        ({"suppliers": table("supplier,share; a,0.5; b,0.5")}, rb.InputError, "Remove the column 'share'"),
        ({"supply": {"years": 5}}, rb.InputError, "only free entry takes time"),
        (
            {"supply": None, "rent_level": {"mean": 10}, "reserve_rent": 12},
            rb.InputError,
            "below its reserve rent",
        ),
        (
            {"economies": {"scale": 0.1}, "suppliers": table("supplier,scale; a,0")},
            rb.InputError,
            "has its own",
        ),
        (
            WITH_FIRMS | {"agents": table(f"{HOUSEHOLDS}; shops,55,70,work"), "attributes": PLAIN},
            rb.InputError,
            "unclear whose mean",
        ),
        ({"supply": {"size": "acre"}}, rb.InputError, "Did you mean 'acres'"),
        (
            {"zones": table(ZONES.replace(",3,", ",-3,"))},
            rb.InputError,
            "'acres' is -3 for 'house' in 'north'",
        ),
        ({"attributes": {"x": HOMES}}, rb.InputError, "no column 'submarket'"),
        ({"attributes": {"x": HOMES | {"among": {"agent": "ritch"}}}}, rb.InputError, "Did you mean 'rich'"),
        ({"bids": table("county,value; shir,1")}, rb.InputError, "no county 'shir'. Did you mean 'shire'"),
        ({"bids": table("zone,county,value; centre,shire,1")}, rb.InputError, "'centre' is not in county"),
        ({"groups": ["access"]}, rb.InputError, "listed in groups"),
        (
            {"reserve_rent": None, "agents": table("agent,count; rich,40; poor,50")},
            rb.InfeasibleError,
            "always builds",
        ),
        (
            {"regulations": table("regulation,county,limit; cap,city,36; cap,shire,56")},
            rb.InfeasibleError,
            "allow 92 dwellings but 100 are needed.*'cap' in county 'city'",
        ),
    ],
)
def test_what_cannot_be_is_refused_with_its_cause(changes, error, message):
    with pytest.raises(error, match=message):
        region(**changes).solve("newton")


def test_the_advised_relaxation_of_a_county_limit_is_enough():
    limits = table("regulation,zone,county,limit; cap,,shire,56; cap,centre,,36").astype({"limit": float})
    with pytest.raises(rb.InfeasibleError) as refusal:
        region(regulations=limits).check()
    mended = limits.merge(refusal.value.details.relaxation, how="left").fillna({"change": 0})
    mended["limit"] += mended.pop("change")
    assert mended["limit"].sum() == approx(100, abs=0.01)
    assert region(regulations=mended).solve("newton").vacant.sum().sum() < 0.01


def test_a_group_stands_for_its_members_in_every_table():
    agents = table("agent,count,class; rich,30,upper; poor,70,lower")
    types = table("type,space,tenure; house,1,owned; flat,0.5,rented")
    by_group = region(
        agents=agents,
        types=types,
        bids=table("county,class,value; shire,upper,0.4; ,lower,0.1"),
        costs=table("county,tenure,zone,value; ,,,1.1; shire,owned,,0.3; ,,south,0.2"),
        barred=table("county,tenure,class; city,owned,lower"),
    )
    by_member = region(
        bids=table("zone,agent,value; north,rich,0.4; south,rich,0.4; ,poor,0.1"),
        costs=table("zone,type,value; ,,1.1; north,house,0.3; south,house,0.5; south,flat,0.2"),
        barred=table("zone,type,agent; centre,house,poor"),
    )
    assert by_group.solve("newton").distance(by_member.solve("newton")) < 1e-12


def test_numeric_codes_are_labels_also_once_saved_and_never_a_slope_in_silence(tmp_path):
    zones = table("zone,access,acres,COUNTY; centre,1,2,01; north,0.4,3,02; south,0,5,02; 02,0,1,03")
    limits = table("regulation,zone,COUNTY,limit; cap,,02,57; cap,02,,0.5")
    city = region(zones=zones, options=table(f"{STOCK}; 02,flat,0"), regulations=limits)
    city.save(tmp_path / "m")
    result = rb.load(tmp_path / "m").solve("newton")
    assert result.totals("COUNTY").loc["02", "units"] == approx(57)
    assert result.tables()["shadow_prices"].columns[:3].tolist() == ["regulation", "zone", "COUNTY"]
    assert result.tables()["totals_by_county"]["agents"].sum() == approx(100)
    with pytest.raises(rb.InputError, match="'COUNTY' looks like a column of codes"):
        region(zones=zones, tastes=table("agent,COUNTY; rich,1"))


def test_totals_add_up_the_results_tables():
    result = region().solve("newton")
    shire, let = result.totals("county").loc["shire"], (result.units - result.vacant).iloc[1:]
    assert shire["units"] == approx(result.units.iloc[1:].sum().sum())
    assert shire["new_units"] == approx(shire["units"] - 55)
    assert shire["rent"] == approx((let * result.rents).sum().sum() / let.sum().sum())
    assert result.totals("agent", "county")["agents"]["rich", "city"] == approx(
        result.location["rich", "centre"].sum()
    )


def test_the_supply_problem_under_free_entry_gives_the_markets_supply():
    city = region(regulations=table("regulation,county,limit; cap,shire,57"))
    result = city.solve("newton")
    supply = city.supply_problem(result.rents).solve()
    assert supply.new_units.to_numpy() == approx(result.new_units.to_numpy())
    assert supply.shadow_prices.to_numpy() == approx(result.shadow_prices.to_numpy())


@pytest.fixture(scope="module")
def twins():
    """The rich like the rich. Either of two like zones can be theirs, and a cold start picks the east."""
    return rb.LandMarket(
        agents=table("agent,count,income; rich,10,1; poor,10,0"),
        zones=table("zone; east; west"),
        types=table("type; flat"),
        options=table("zone,type,stock; east,flat,10; west,flat,10"),
        tastes=table("agent,neighbours; rich,6"),
        attributes={"neighbours": {"of": "income", "over": "agents", "as": "mean"}},
    )


@pytest.fixture(scope="module")
def sorted_out(twins):
    return next(r for r in twins.equilibria(8) if r.location["rich", "west", "flat"] > 9)


@each_formulation
def test_a_model_begins_at_its_own_start_unless_told_to_start_cold(twins, sorted_out, formulation, tmp_path):
    twins.replace(start=sorted_out).save(tmp_path / "m")
    city = rb.load(tmp_path / "m").replace(mu=1.0)
    assert city.solve(formulation).distance(sorted_out) < 1e-6
    for cold in city.solve(formulation, start=False), city.replace(start=None).solve(formulation):
        assert cold.location["rich", "east", "flat"] > 9


def test_a_start_with_limits_on_groups_is_read_back(tmp_path):
    city = region(regulations=table("regulation,zone,county,limit; growth,,shire,57; cap,centre,,60"))
    result = city.solve("newton")
    result.save(tmp_path / "r")
    assert result.shadow_prices["growth"].any()
    assert city.solve("newton", start=tmp_path / "r").run.iterations == 0


@each_formulation
def test_a_limit_binds_where_far_more_is_built_than_anyone_needs(formulation):
    result = region(reserve_rent=12.0, regulations=table("regulation,zone,limit; cap,centre,20000")).solve(
        formulation
    )
    assert result.units.loc["centre"].sum() == approx(20_000)


@pytest.mark.parametrize("written", ["1", 1, "1.0"])
def test_codes_written_as_floats_are_the_whole_numbers_everywhere(written, threads):
    def model(zones, county):
        flats = {"of": "space", "over": "supply", "as": "total", "among": {"county": county}}
        limits = table("regulation,county,limit; cap,1,57")
        return region(zones=zones, regulations=limits, attributes={"flats": flats})

    plain = model(table(ZONES).assign(county=["", "1", "1"]), "1")
    floats = model(table(ZONES).assign(county=["", "1.0", "1.0"]), written)
    result = floats.solve("newton")
    assert result.attributes.to_numpy() == approx(plain.solve("newton").attributes.to_numpy())
    assert result.shadow_price("cap", 1) == result.shadow_prices.iloc[0] > 0
    change = {"table": "regulations", "column": "limit", "where": {"county": 1}, "add": 1}
    swept = rb.sweep(
        floats, {"scenario": [{"name": "a", "change": [change]}]}, formulation="newton", executor=threads
    )
    assert swept.table["welfare"].iloc[0] == approx(plain.with_limit("cap", "1", 58).solve("newton").welfare)


def test_a_zone_and_a_county_with_one_number_are_never_taken_for_each_other():
    zones = table("zone,access,acres,county; 1,1,2,2; 2,0.4,3,1; 3,0,5,1")
    city = region(
        zones=zones, options=None, regulations=table("regulation,zone,county,limit; cap,,1,60; cap,1,,45")
    )
    result = city.solve("newton")
    assert [result.shadow_price("cap", "", "1"), result.shadow_price("cap", "1", "")] == [
        *result.shadow_prices
    ]
    assert result.shadow_prices.nunique() == 2
    assert city.with_limit("cap", ("", "1"), 70).tables["regulations"]["limit"].tolist() == [70, 45]
    for call in (lambda: result.shadow_price("cap", "1"), lambda: city.with_limit("cap", "1", 70)):
        with pytest.raises(rb.InputError, match="Give the labels of zone and county"):
            call()


@pytest.mark.parametrize(
    "use",
    [
        {"attributes": {"mix": {"of": "band", "over": "agents", "as": "mean"}}},
        {"budget": {"share": "band", "softness": 1}},
    ],
)
def test_a_group_of_agents_is_refused_as_an_amount(use):
    agents = table("agent,count,income,band; rich,40,30,2; poor,60,10,1")
    with pytest.raises(rb.InputError, match="'band' is listed in groups"):
        region(agents=agents, groups=["band"], **use)


@pytest.mark.parametrize(
    ("column", "codes"), [("area", ["01", "02", "03", "03"]), ("COUNTYFP", [1, 13, 41, 41])]
)
def test_codes_with_leading_zeros_or_a_census_name_are_no_slope_in_silence(column, codes):
    zones = table("zone,acres; a,1; b,1; c,1; d,1").assign(**{column: codes})
    with pytest.raises(rb.InputError, match=f"'{column}' looks like a column of codes"):
        region(zones=zones, options=None, tastes=table(f"agent,{column}; rich,0.1"))
