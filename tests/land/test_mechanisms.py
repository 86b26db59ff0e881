import numpy as np
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.optimize import minimize, root

import rbsm_opt as rb
import rbsm_opt.solvers.ipopt
from rbsm_opt.land import Mechanism, register_formulation
from rbsm_opt.land.formulations import FORMULATIONS
from rbsm_opt.land.jacobian import Linearisation, jacobian
from rbsm_opt.land.mechanisms import Anticipation, Economies
from rbsm_opt.land.result import state_of
from tests.land import mechanisms
from tests.land.cities import in_space, random_region, table, town
from tests.land.mechanisms import ALL, Attachment, Congestion, Crowding, ScarceLabour, Traffic, frozen
from tests.land.test_jacobian import differences, random_state

SIX = tuple(FORMULATIONS)


@pytest.fixture(scope="module")
def prototype(models):
    return rb.load(models / "prototype")


@pytest.fixture(scope="module")
def without_terms(prototype):
    return prototype.solve("newton")


def with_hook(**hooks):
    return type("Mine", (Mechanism,), {name: staticmethod(hook) for name, hook in hooks.items()})()


@pytest.mark.parametrize("kind", ALL)
def test_every_formulation_gives_the_equilibrium_of_the_model_with_the_term_frozen(
    prototype, without_terms, kind
):
    market = prototype.replace(mechanisms=[kind()])
    first = market.solve("newton")
    plain = frozen(first).solve("newton")
    assert first.distance(plain) < 1e-7 < 1e-3 < first.distance(without_terms)
    if "welfare" not in vars(kind):
        assert first.welfare == approx(plain.welfare, abs=1e-6)
        assert first.profits.to_numpy() == approx(plain.profits.to_numpy(), abs=1e-7)
    for name in set(SIX) - {"newton"}:
        assert market.solve(name).distance(first) < 1e-6, name


@pytest.mark.parametrize("formulation", ["newton", "reduced", "clearing"])
def test_mechanisms_work_beside_everything_else(formulation):
    region = in_space(random_region(3, (4, 3, 5)), 3)
    agents = region.tables["agents"]
    market = region.replace(
        agents=agents.assign(count=agents["count"] * (np.arange(len(agents)) != 1)),
        budget={"share": 0.5, "softness": 0.5, "among": {"submarket": "homes"}},
        economies={"scale": 1e-5, "scope_type": 1e-5},
        mechanisms=[Traffic(), Attachment(), mechanisms.Snobbery(), ScarceLabour()],
    )
    result = market.solve(formulation)
    assert result.distance(frozen(result).solve("newton", start=result)) < 1e-7


def test_a_large_model_in_factors_takes_terms(prototype, monkeypatch):
    monkeypatch.setattr("rbsm_opt.land.formulations.clearing.LARGEST_PLAIN", 0)
    for own in [Attachment()], [mechanisms.OwnKind(), Congestion()]:
        market = prototype.replace(mechanisms=own)
        assert market.solve("clearing").distance(market.solve("newton")) < 1e-7


def test_a_term_need_not_be_finite_where_nobody_bids_or_builds():
    barred = table("agent,zone,type; rich,north,flat; ,south,house")
    own = mechanisms.OwnKind(), with_hook(cost=lambda city: 0.1 * np.log(city.new))
    market = town(barred=barred, mechanisms=own)
    result = market.solve("newton")
    assert np.isfinite(result.welfare)
    assert market.solve("clearing").distance(result) < 1e-7


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("seed", [1, 2])
def test_the_jacobian_matches_finite_differences(prototype, kind, seed):
    budget = {"share": 0.1, "softness": 0.5} if seed == 2 else None
    state = random_state(seed, prototype.replace(mechanisms=[kind()], budget=budget))
    matrix, expected = jacobian(state), differences(state)
    np.testing.assert_allclose(matrix @ np.eye(len(expected)), expected, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(matrix.T @ np.eye(len(expected)), expected.T, rtol=1e-6, atol=1e-7)


IDIOMS = {
    "clip": lambda c: -0.1 * (c.units.sum(axis=1) - 18).clip(min=0).reshape(-1, 1, 1),
    "average": lambda c: 0.05 * np.average(c.located, axis=1, weights=[1, 3])[:, None],
    "einsum": lambda c: -0.01 * np.einsum("zvh,h->z", c.located.copy(), np.arange(4))[:, None, None],
    "where": lambda c: np.where(c.units > 0, c.rent.mean(), 0.0)[..., None] * np.linspace(0, 0.3, 4),
    "divide": lambda c: np.divide(c.vacant + 1, c.units, out=np.zeros((5, 2)), where=c.units > 0)[..., None],
    "loop": lambda c: np.log(np.array([1 / c.units[z].sum() for z in range(5)]))[:, None, None] / 10,
    "full": lambda c: np.full(c.located.shape, -0.01 * c.new[0].sum()) * np.arange(5)[:, None, None],
    "attributes": lambda c: -0.01 * c.attributes[:, :1, None] ** 2,
}


@pytest.mark.parametrize("idiom", IDIOMS)
def test_numpy_as_people_write_it_is_differentiated_and_stated(prototype, idiom):
    market = prototype.replace(mechanisms=with_hook(bid=IDIOMS[idiom]))
    state = state_of(market.solve("clearing"))
    np.testing.assert_allclose(
        jacobian(state) @ np.eye(state.point.vector().size), differences(state), atol=1e-6
    )


def test_a_term_that_changes_its_shape_is_refused():
    shapes = iter([(3, 1, 1)])
    fickle = with_hook(bid=lambda city: np.zeros(next(shapes, (3, 2, 2))))
    with pytest.raises(rb.InputError, match="changes its shape"):
        town(mechanisms=fickle).solve("newton")


def test_only_terms_that_reach_across_zones_leave_the_arrow(prototype):
    def reaches(own):
        return Linearisation(state_of(prototype.replace(mechanisms=own).solve("newton"))).terms_reach

    faintly = with_hook(cost=lambda city: 0.01 * city.new + 1e-8 * city.new[::-1])
    assert [reaches(own) for own in (Crowding(), Attachment(), Traffic(), faintly)] == [
        False,
        False,
        True,
        True,
    ]


def test_marginal_terms_make_the_market_maximise_their_welfare():
    """Against a planner who chooses every cell."""
    market = town(mechanisms=[Attachment(), ScarceLabour()])
    result, data = market.solve("newton"), market.solve("newton").city.data

    def loss(logs):
        located = np.exp(logs.reshape(3, 2, 2))
        located *= data.counts / located.sum(axis=(0, 1))
        new, here = located.sum(axis=2), 1 + located.sum(axis=1)
        value = (located * (data.bids - np.log(located / data.counts / new[..., None]))).sum()
        value -= (new * (data.costs[..., 0] + np.log(new) - 1)).sum() + 0.002 * (new[:, 0].sum() - 5) ** 2
        return 0.3 * (here * np.log(here) - here).sum() - value

    assert result.welfare == approx(-minimize(loss, np.zeros(12)).fun, abs=1e-6)


def test_a_strong_taste_for_company_tips_the_city_to_a_stable_equilibrium():
    company = with_hook(bid=lambda city: 0.05 * city.located.sum(axis=(1, 2), keepdims=True))
    even = town(tastes=None, costs=None, mechanisms=company)
    result = even.solve("newton")
    assert result.stable
    assert result.totals("zone")["agents"].max() > 90
    # At equal shares a zone of n gains 0.05 n (1 - 1/3) for each one more, and the others lose half of that.
    kept = even.solve("newton", start=even.equilibria(1)[0])
    assert (kept.stable, kept.stability.spectral_radius) == (False, approx(0.05 * 100 / 3))


@pytest.mark.parametrize("formulation", SIX)
def test_a_steep_term_is_solved(formulation):
    steep = with_hook(bid=lambda city: -0.5 * city.located.sum(axis=(1, 2), keepdims=True))
    by_zone = town(mechanisms=steep).solve(formulation).totals("zone")["agents"]
    assert by_zone.to_numpy() == approx(100 / 3, abs=1.5)


def test_terms_that_only_repel_are_stable_in_a_city_too_large_for_all_eigenvalues():
    def crowding(city):
        return -0.4 * (city.located.sum(axis=(1, 2), keepdims=True) / city.located.sum() * len(city.new)) ** 3

    own = with_hook(bid=crowding, cost=lambda city: 1e-4 * city.new)
    assert random_region(12, (6, 3, 20)).replace(mechanisms=own).solve("newton").stable


def test_a_mechanism_sees_the_stayers():
    seen = []
    spy = with_hook(
        bid=lambda city: seen.append((city.located.sum(), city.units.sum(), city.movers.sum())) or 0
    )
    town(stayers=table("zone,type,agent,value; north,flat,poor,20"), mechanisms=spy).solve("newton")
    assert seen[-1] == approx((120, 120, 100))


def test_an_export_holds_the_terms(prototype):
    market = prototype.replace(mechanisms=[Crowding(), Congestion()])
    exported = market.build("clearing").export(cold=True)
    pyo.assert_optimal_termination(pyo.SolverFactory("rbsm.ipopt").solve(exported))
    assert exported.units["south", "house"].value == approx(
        market.solve().units.loc["south", "house"], abs=1e-5
    )


def test_a_constraint_gets_its_price_beside_a_mechanism(prototype):
    results = []
    for name in "clearing", "reduced", "entropy":
        problem = prototype.replace(mechanisms=[Crowding()]).build(name)
        problem.model.few = pyo.Constraint(expr=problem.model.located["rich", "centre", "flat"] <= 0.3)
        results.append(problem.solve().shadow_price("few"))
    assert results == approx([results[0]] * 3)
    assert results[0] > 0.01


def test_a_market_with_a_mechanism_is_not_saved_without_it_but_its_results_are(prototype, tmp_path):
    market = prototype.replace(mechanisms=[Crowding()])
    with pytest.raises(rb.InputError, match="cannot hold your Crowding"):
        market.save(tmp_path / "model")
    assert not (tmp_path / "model").exists()
    prototype.solve("newton").save(tmp_path / "results")
    (result := market.solve("newton")).save(tmp_path / "results")
    assert "With your Crowding" in str(result)
    assert not list(tmp_path.rglob("model.toml"))
    assert market.solve("newton", start=tmp_path / "results").distance(result) < 1e-8


def scribble(city):
    city.new[0] = 1.0


def by_element(city):
    term = np.zeros(city.new.shape)
    term[0] = city.new[0]
    return term


@pytest.mark.parametrize(
    ("hooks", "formulation", "message"),
    [
        (
            {"bid": lambda city: city.rent},
            "newton",
            r"Mine.bid returns an array of shape \(3, 2\), which does not",
        ),
        ({"bid": lambda city: city.new.sum(axis=0)}, "newton", "does not broadcast|either end"),
        ({"cost": lambda city: city.new.sum(axis=1)}, "newton", r"as in values\[:, None\]"),
        ({"cost": lambda city: None}, "newton", "returns nothing"),
        ({"cost": lambda city: city.nwe}, "newton", "Mine.cost failed: AttributeError"),
        ({"cost": scribble}, "newton", "read-only"),
        ({"cost": by_element}, "newton", "without assigning to elements"),
        ({"cost": lambda city: 0.01 * city.new.max()}, "clearing", "use reduced or newton"),
        ({"bids": lambda city: 1.0}, "newton", "would do nothing"),
    ],
)
def test_a_faulty_mechanism_is_refused_by_name(hooks, formulation, message):
    with pytest.raises(rb.InputError, match=message):
        town(
            agents=table("agent,count; rich,30; poor,60; old,5; young,5"), mechanisms=with_hook(**hooks)
        ).solve(formulation)


def test_values_by_zone_are_never_taken_for_values_by_cluster():
    market = town(agents=table("agent,count; rich,30; poor,60; old,10"))
    with pytest.raises(rb.InputError, match="either end"):
        market.replace(mechanisms=with_hook(bid=lambda city: -0.01 * city.located.sum(axis=(1, 2)))).check()
    with pytest.raises(rb.InputError, match=r"mechanisms=\[Crowding\(\)\]"):
        market.replace(mechanisms=[Crowding])


def test_a_term_that_is_not_finite_is_named():
    with pytest.raises(rb.ConvergenceError, match="term is not finite"):
        town(mechanisms=with_hook(cost=lambda city: np.log(city.rent - 100))).solve("newton")


def test_the_check_evaluates_a_users_term_itself(prototype, monkeypatch):
    monkeypatch.setattr("rbsm_opt.land.terms.Terms.on_bids", lambda _, terms: 1.001 * terms[..., None])
    with pytest.raises(rb.ConvergenceError, match="location"):
        prototype.replace(mechanisms=[Crowding()]).solve("fixed-point")


@pytest.mark.parametrize("side", ["cost", "check"])
@pytest.mark.parametrize("kind", [Economies, Anticipation])
def test_a_bug_on_either_side_of_a_built_in_mechanism_is_caught(prototype, monkeypatch, kind, side):
    right = getattr(kind, side)
    wrong = {
        "cost": lambda *given: 1.001 * right(*given),
        "check": lambda *given: type(part := right(*given))(cost=1.001 * part.cost),
    }
    monkeypatch.setattr(kind, side, wrong[side])
    with pytest.raises(rb.ConvergenceError, match="supply"):
        prototype.replace(economies={"scale": 0.002}, anticipation=0.5).solve("newton")


def test_a_users_formulation_is_solved_checked_and_compared(prototype):
    register_formulation("powell", lambda eq: root(eq.residuals, eq.start, jac=eq.jacobian, tol=1e-13).x)
    register_formulation("idle", lambda equations: equations.start)
    assert prototype.solve("powell").distance(prototype.solve("newton")) < 1e-7
    table = rb.compare(prototype, ["newton", "powell", "idle"])
    assert (table["residual"] < 1e-8).tolist() == [True, True, False]
    with pytest.raises(rb.InputError, match="package's own"):
        register_formulation("newton", root)
