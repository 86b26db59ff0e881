"""One declaration gives reading, `replace`, the messages and the manual."""

import pickle
import runpy
from pathlib import Path

import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.tables.market import DeclaredMarket, inputs_of
from rbsm_opt.tables.schema import Key, Name, Number, Schema, TableSchema, Text, ValueTable
from rbsm_opt.tables.sections import Label, Section, Whole, setting

DOCS = Path(__file__).parents[2] / "docs"
STALL = Key("The stall", of="stalls", default=None)


class Rule(Section):
    at: Label | None = None
    fine: float


class Rules(Section):
    days: Whole = 1
    in_: bool = setting("Whether it is indoors", False, alias="in")
    rules: dict[str, Rule] = setting("Rules", {})


class Fair(DeclaredMarket):
    kind = "fair"
    check = solve = None
    _schema = Schema(
        {
            "stalls": TableSchema(
                "Stalls",
                {
                    "stall": Name("The stall"),
                    "area": Number("Its floor area", unit="m2", above=0),
                    "roof": Text("Its cover", choices=("open", "tent"), default="open"),
                },
                required=True,
            ),
            "fees": ValueTable.over({"stall": STALL}, Number("The fee", minimum=0)),
        },
        Rules,
    )

    def _interpret(self, inputs):
        self.area, self.roof = inputs["stalls"]["area"].tolist(), inputs["stalls"]["roof"].tolist()
        self.fees, self.given = inputs["fees"].values().tolist(), inputs.settings


@pytest.fixture
def fair(tmp_path):
    def load(toml="", stalls="stall,area,roof\na,2,\nb,3,tent", **tables):
        (tmp_path / "model.toml").write_text(f'format = 1\nkind = "fair"\n{toml}')
        for name, text in {"stalls": stalls, **tables}.items():
            (tmp_path / f"{name}.csv").write_text(text)
        return Fair.load(tmp_path)

    return load


def test_what_is_left_out_takes_its_default(fair):
    market = pickle.loads(pickle.dumps(fair('[rules.noise]\nat = "b"\nfine = 5'))).replace()
    assert (market.area, market.roof, market.fees) == ([2, 3], ["open", "tent"], [0, 0])
    assert (market.given.days, market.given.in_) == (1, False)
    assert market.given.rules["noise"].at == "b"
    assert market.settings == {"rules": {"noise": {"at": "b", "fine": 5}}}


def test_replace_takes_every_declared_name_and_no_other(fair):
    market = fair().replace(fees=pd.DataFrame({"stall": ["b", ""], "value": [4, 1]}), in_=True)
    assert (market.fees, market.given.in_) == ([1, 5], True)
    assert list(market.replace(fees=None).tables) == ["stalls"]
    with pytest.raises(rb.InputError, match=r"no table or setting 'day'. Did you mean 'days'"):
        market.replace(day=2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"toml": "days = 1.5"}, "^model.toml, days: days is 1.5. It must be a whole number"),
        ({"toml": "[rules.x]\nfin = 1"}, "^model.toml, rules.x: unknown setting 'fin'. Did you mean 'fine'"),
        ({"toml": "[rules.x]"}, "^model.toml, rules.x: the setting 'fine' is missing"),
        ({"stalls": "stall\na"}, r"line 1: no column 'area'.*its floor area \(m2\)"),
        ({"stalls": "stall,area\na,0"}, "line 2: area is 0. It must be above 0"),
        ({"stalls": "stall,area,roof\na,1,tnt"}, "line 2: no roof 'tnt'. Did you mean 'tent'"),
        ({"fees": "stall,value\na,-1"}, "fees.csv, line 2: value is -1"),
    ],
)
def test_errors_come_from_the_schema_with_their_line(fair, given, message):
    with pytest.raises(rb.InputError, match=message):
        fair(**given)


def test_a_table_is_read_again_only_when_its_labels_change_and_what_it_gives_is_a_copy(fair):
    market = fair(fees="stall,value\nb,4")
    fees, stalls = inputs_of(market)["fees"], market.tables["stalls"]
    fees.values()[:], fees["value"][:] = 9, 9
    wider, turned = market.replace(stalls=stalls.assign(area=7)), market.replace(stalls=stalls[::-1])
    assert inputs_of(wider)["fees"] is fees
    assert (wider.fees, turned.fees) == ([0, 4], [4, 0])
    with pytest.raises(rb.InputError, match="line 2: no stall 'b'"):
        market.replace(stalls=stalls[:1])


def test_each_class_loads_its_own_kind_only(models):
    kinds = {rb.LandMarket: "prototype", rb.AssignmentMarket: "sea-view", rb.RentalMarket: "tokyo"}
    for kind, name in kinds.items():
        market = kind.load(models / name)
        assert (type(market), market.folder) == (kind, (models / name).resolve())
    with pytest.raises(rb.InputError, match=r"the model is of kind 'rental', and LandMarket reads"):
        rb.LandMarket.load(models / "tokyo")


def test_the_manuals_tables_are_current():
    current = runpy.run_path(str(DOCS / "generate.py"))["current"]
    assert "| `rent_level.at_units` | number, above 0 |" in current(DOCS / "reference/land.md")
    stale = [page for page in DOCS.rglob("*.md") if current(page) != page.read_text(encoding="utf-8")]
    assert not stale, "run: python docs/generate.py"
