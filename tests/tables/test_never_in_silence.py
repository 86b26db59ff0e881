"""A file that may not mean what it seems to gets a message that names the cause."""

import gzip
import io
import json
import re
import shutil
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.land import synthetic_city
from rbsm_opt.policy import PolicyProblem
from rbsm_opt.studies.compare import comparison
from rbsm_opt.tables import Settings, read_table
from tests.tables.town import CLEAN, HEAD, frame, heard, load, workbook, write

AGENTS, ZONES, COSTS, RULES = (CLEAN[name] for name in ("agents", "zones", "costs", "regulations"))
BARE = {"tastes": None, "costs": None, "options": None}  # so that nothing else speaks of a stray row
SUBSIDY = "zone,value\n1,0.5\n"


def stock_as(header):
    return {"options": CLEAN["options"].replace("stock", header)}


def zones(text):
    return BARE | {"zones": text}


def agents(text):
    return BARE | {"agents": text}


WARNINGS = [
    (agents("agent,count\nlow,1850\nNorte,3650\nmid,1200\nhigh,600"), "line 3: 'Norte' .* like a total"),
    (agents("agent,count\nlow,1830\nmid,1211\nRenters,3041\nhigh,600"), "line 4: 'Renters' .* next to it"),
    (agents(AGENTS + "Region,3610,9\n"), "line 5: 'Region' .* like a total"),
    (zones("zone\n1\nnorth\nAll zones"), "line 4: 'All zones' .* its name says so"),
    (BARE | {"types": "type\nhouse\nflat\nData from the census"}, "line 4: .* looks like a note"),
    (BARE | {"types": "type,label\nTipo,Nombre\nhouse,House"}, "line 2: .* looks like a second header"),
    ({"zones": ZONES.replace("0.2", "-1234567890")}, "line 4: access -1234567890 is far from the rest"),
    ({"zones": ZONES.replace("0.2", "-9")}, "line 4: access -9 is far from the rest"),
    ({"agents": "agent,count,income\nlow,1.800,2.5\nmid,1.200,3\nhigh,600,5"}, "read as 1.8, but .* 1800"),
    ({"options": "zone,house,flat\n1,100,300\n2,250,"}, "line 3: the blank under 'flat' is read as a pair"),
    ({"subsidies_2030.json": ""}, "subsidies_2030.json: this is not read"),
    ({"subsidies.json": "[]"}, "subsidies.json: this is not read, so there is no table 'subsidies'"),
    ({"subsidies.csv.bak": SUBSIDY}, "subsidies.csv.bak: this is not read"),
    ({"subsidies/part-0.csv": SUBSIDY}, "subsidies: this is not read"),
    ({"subsidy.csv.gz": gzip.compress(b"")}, "subsidy.csv.gz: this is not read"),
    ({"zoning.xls": ""}, "Not read: zoning.xls"),
    ({"old.xlsx": workbook(subsidies=SUBSIDY)}, "old.xlsx: 'subsidies' in it is not read"),
    ({"zones": None, "zones.xlsx": workbook(zones=ZONES, Subsidy=SUBSIDY)}, "'Subsidy' in it is not read"),
    ({"zones": None, "zones.xlsx": workbook(zones=ZONES, more=ZONES)}, "not the table on 'more'"),
    (dict.fromkeys(CLEAN) | {"m.xlsx": workbook(**CLEAN, zoning=RULES)}, "Not read: 'zoning' in m.xlsx"),
    ({"agents": None, "m.xlsx": workbook(agents=AGENTS, costs=COSTS)}, "the sheet 'costs' is not read"),
    *(
        (stock_as(header), f"the column '{re.escape(header)}' is not read, and there is no column 'stock'")
        for header in (
            "stocks",
            "Stock (units)",
            "stock_2020",
            "ExistingStock",
            "stok",
            "units",
            "n_dwellings",
        )
    ),
    ({"types": "type,space,sub-market\nhouse,1,a\nflat,0.5,b"}, "no column 'submarket'"),
    (zones(frame("zones").assign(stock=5).to_csv(index=False)), "only from the table 'options'"),
    (BARE | {"types": "type,cost\nhouse,1\nflat,2"}, "only from the table 'costs'"),
    ({"zones": "zone,access,access.1\n1,0.9,1\n2,0.5,2\n3,0.2,4"}, "it differs from 'access'"),
    (
        agents(AGENTS + "All households,3600,9\n"),
        "line 5: 'All households' is read as data, but looks like a total",
    ),
    (agents(AGENTS.replace("low", "Santiago,3600,2.83\nlow")), "line 2: 'Santiago' .* looks like a total"),
    (agents(AGENTS + "Total,3500,\n"), "'Total' .* its name says so"),
    (agents("agent,count\na,11\nb,20\nOwners,31\nc,7\nd,16\nRenters,23"), "'Owners' .* as do 1 more"),
    (zones(ZONES + "Average,0.53\n"), "the mean of the other rows"),
    (zones("zone,NAME,X\nGeography,Area,Estimate\n1,a,9\n2,b,5"), "line 2: .* has text where the other rows"),
    (zones("zone,NAME\nGeography,Area\n1,a\n2,b"), "line 2: .* looks like a second header"),
    (zones("zone\n1\n2\n3\n\nUS Census Bureau"), "line 6: .* looks like a note"),
    (zones("zone,area\n1,4\n2,7\nEast side,\n3,9\n4,8"), "line 4: the row 'East side'"),
    (zones(ZONES.replace("3,", "#3,")), "line 4: the row '#3' is read as data"),
    (zones(ZONES + "NA,0.3\n"), 'may be a word for "missing"'),
    ({"regulations": RULES + "//cap,2,500\n"}, "line 4: the row '//cap' is read as data"),
    (
        {"regulations": "regulation,zone,limit\nTotal,,1400\ncap,1,900\ncap,2,500"},
        "line 2: 'Total' .* a total",
    ),
    ({"costs": COSTS + "1,,1.1\n2,,0.8\n3,,0.6\n"}, "line 8: this row has no type, .* the sum"),
    ({"costs": COSTS.replace("1,house", ",,2.5\n1,house")}, "line 2: this row has no keys"),
    ({"types": "type,space,submarket\nhouse,1,NA\nflat,0.5,a"}, "submarket 'NA' is read as a label"),
    ({"zones": ZONES.replace("0.2", "-999")}, "line 4: access -999 .* looks like a code"),
    ({"agents": AGENTS.replace(",5", ",9999999")}, "income 9999999 .* looks like a code"),
    ({"agents": "agent,count,income\nlow,18,-1\nmid,12,300\nhigh,7,500"}, "income -1 .* looks like a code"),
    (
        {"agents": "agent;count;code\nlow;1.800;1.1\nmid;1.200;1.2\nhigh;600;2.1"},
        "1.8, going by .*'code'.* 1800",
    ),
    ({"regulations": RULES.replace("5000", "5.125")}, "limit '5.125' is read as 5.125, .* it is 5125"),
    ({"subsidies": ",type,value\n1,flat,0.3\n3,house,0.1"}, "skipped as row numbers, so .* every zone"),
    ({"costs": "zone,type,value\n"}, "no row covers anything"),
    ({"costs": COSTS.replace("2,flat,0.3\n", "")}, "no row covers zone '2' with type 'flat', so"),
    ({"costs": "type,value\nhouse,1"}, "no row covers type 'flat', so"),
]
ERRORS = [
    (agents(AGENTS.replace("mid", "Total,3600,\nmid")), "line 3: 'Total' is the sum of the other rows"),
    ({"zones": ZONES.replace("0.2", "-666666666")}, "line 4: access is -666666666, the census code"),
    ({"zones": "zone,access,Access\n1,1,2\n2,1,2\n3,1,2"}, "line 1: two columns are called 'Access'"),
    ({"costs": "zone,house,flet\n1,1,2"}, "there is no type 'flet'. Did you mean 'flat'"),
    ({"costs": "zone,house,flat\n1,1,2\n2,1,x"}, "line 3, column 'flat': value 'x' is not a number"),
    ({"costs": "zone,value\n1,1\n1.0,2"}, "line 3: zone '1' is already on line 2"),
    ({"costs": "zone,value\n001,1"}, "no zone '001'. There is '1', but leading zeros count"),
    ({"costs": "name,value\nflat,1"}, "unknown column 'name'"),
    ({"costs": "zone,value,active\n1,1,no"}, "unknown column 'active'"),
    ({"costs": "Unnamed: 0,value\nsea,1"}, "'sea' stands in column 1, which has no name"),
    ({"costs": ",value\nsea,1"}, "'sea' stands in column 1, which has no name"),
    ({"costs": "zone,value\n1,$1\n2,€2"}, r"value '\$1' is not a number"),
    ({"costs": "zone,value\n1,=2*3"}, "a formula that was never calculated"),
    ({"subsidies.csv.gz": "plain"}, "subsidies.csv.gz: cannot be unpacked"),
    ({"subsidies.dta": "plain"}, "subsidies.dta: cannot be read as a Stata file"),
    (dict.fromkeys(CLEAN) | {"m.xlsx": workbook(**CLEAN, subsidy=SUBSIDY)}, "Did you mean 'subsidies'"),
    (BARE | {"agents": "agent,count\n1,5\n2,7", "bids": "type,1,2\nflat,1,2"}, "each zone or each agent"),
    ({"model.toml": HEAD + '[files.costs]\nfile = "C:\\Users\\c.csv"'}, "line 4: .*backslash"),
    ({"model.toml": HEAD + '[files.costs]\nfile = "data\\rents.csv"'}, "line 4: .*backslash"),
    ({"model.toml": HEAD + "a." * 40_000 + "b = 1"}, "line 3: a dotted key has more than 32 parts"),
    ({"model.toml": HEAD + "x = {" + '"a" . ' * 40_000 + "b = 1}"}, "line 3: a dotted key has more"),
]


@pytest.mark.parametrize(("changes", "message"), WARNINGS, ids=lambda x: x if isinstance(x, str) else "")
def test_what_may_be_meant_is_read_with_a_warning(tmp_path, changes, message):
    assert re.search(message, load(tmp_path, changes)[1])


@pytest.mark.parametrize(("changes", "message"), ERRORS, ids=lambda x: x if isinstance(x, str) else "")
def test_what_cannot_be_meant_is_refused(tmp_path, changes, message):
    with pytest.raises(rb.InputError, match=message):
        load(tmp_path, changes)


@pytest.mark.filterwarnings("ignore::rbsm_opt.tables.InputWarning")
def test_a_doubt_changes_no_reading(tmp_path):
    files = zones("zone,access\nNA,-999\n#2,1\nTotal,7") | {"regulations": "regulation,zone,limit\n#a,NA,5"}
    market, _ = load(tmp_path, files)
    assert market.attribute("access")["flat"].to_dict() == {"NA": -999, "#2": 1, "Total": 7}
    assert market._data.regulations.index.tolist() == [("#a", "NA")]


def test_the_index_of_joined_frames_is_no_key(tmp_path):
    parts = [pd.DataFrame({"type": [kind], "value": [1.0]}, [1]) for kind in ("house", "flat")]
    market, said = heard(lambda: load(tmp_path)[0].replace(costs=pd.concat(parts)))
    assert (market._data.costs == 1).all()
    assert "skipped as row numbers" in said


def test_an_empty_list_of_marks_for_missing_ends_the_doubt(tmp_path):
    files = {"zones": ZONES.replace("0.2", "-999"), "types": "type,space,submarket\nhouse,1,NA\nflat,0.5,a"}
    assert load(tmp_path, files, "[files]\nmissing = []")[1] == ""
    assert load(tmp_path, zones(ZONES + "NA,0.3\n"), "[files]\nmissing = []")[1] == ""


def test_dots_in_text_and_in_lists_make_no_long_key(tmp_path):
    (tmp_path / "a.toml").write_text(f'a = "{"." * 99}" # {"." * 99}\nb = [{"0.5, " * 99}]')
    assert Settings.read(tmp_path / "a.toml").numbers("b") == [0.5] * 99


def test_ordinary_tables_raise_no_doubt(models, tmp_path):
    for folder in models.glob("*/model.toml"):
        assert heard(lambda folder=folder: rb.load(folder))[1] == ""
    random = np.random.default_rng(0)
    for seed in range(6):
        city, said = heard(lambda seed=seed: synthetic_city(*random.integers(1, 12, 3), seed=seed))
        city.save(tmp_path / str(seed))
        assert said + heard(lambda seed=seed: rb.load(tmp_path / str(seed)))[1] == ""


def test_saved_numbers_with_three_decimals_raise_no_doubt(tmp_path):
    zones = pd.DataFrame({"zone": [1, 2, 3], "access": [1.234, 2.345, 7.125]})
    load(tmp_path / "m")[0].replace(zones=zones).save(tmp_path / "copy")
    market, said = heard(lambda: rb.load(tmp_path / "copy"))
    assert (market.attribute("access")["flat"].tolist(), said) == ([1.234, 2.345, 7.125], "")


def test_a_formula_with_a_placeholder_is_refused_where_it_is_used(tmp_path):
    book = openpyxl.Workbook()
    for row in ["zone", "area", "value"], ["north", 4, "=2*3"]:
        book.active.append(row)
    book.save(plain := io.BytesIO())
    with zipfile.ZipFile(plain) as source, zipfile.ZipFile(tmp_path / "costs.xlsx", "w") as target:
        for name in source.namelist():  # as XlsxWriter saves it
            target.writestr(name, re.sub(rb"</f><v ?/>|</f><v></v>", b"</f><v>0</v>", source.read(name)))
    table = read_table(tmp_path / "costs.xlsx")
    assert table.numbers("area").tolist() == [4]
    with pytest.raises(rb.InputError, match="the formula in row 2, column 3 was never calculated"):
        table.numbers("value")


def test_a_row_that_is_struck_through_is_reported(tmp_path):
    book = openpyxl.load_workbook(io.BytesIO(workbook(regulations=RULES)))
    book.active["A3"].font = openpyxl.styles.Font(strike=True)
    book.save(tmp_path / "regulations.xlsx")
    assert "row 3: 'city' is struck through" in heard(lambda: read_table(tmp_path / "regulations.xlsx"))[1]


@pytest.mark.filterwarnings("ignore::rbsm_opt.tables.InputWarning")
def test_a_warning_stays_with_the_market_until_its_table_is_replaced(tmp_path):
    market = rb.load(write(tmp_path, {"zoning": RULES} | stock_as("stocks")))
    looser, said = heard(lambda: market.with_limit("cap", "1", 950))
    assert said == ""
    assert [text[:8] for text in looser.solve("newton").warnings] == ["Not read", "options."]
    mended = market.replace(options=frame("options")).solve("newton")
    assert [text[:8] for text in mended.summary()["warnings"]] == ["Not read"]


def test_a_command_prints_a_warning_once_and_keeps_it(tmp_path, capsys):
    write(tmp_path / "m", {"zoning": RULES})
    assert main(["solve", str(tmp_path / "m"), "--formulation", "newton", "--out", str(tmp_path / "r")]) == 0
    assert capsys.readouterr().err.count("Not read: zoning.csv") == 1
    [kept] = json.loads((tmp_path / "r/summary.json").read_text())["warnings"]
    assert kept.startswith("Not read: zoning.csv")
    assert "Not read: zoning.csv" in (tmp_path / "r/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("limit", "status"), [("5000", 0), ("2000", 3)])
def test_check_lists_what_it_understood(tmp_path, capsys, limit, status):
    files = {"zones": frame("zones").assign(name="x").to_csv(), "regulations": RULES.replace("5000", limit)}
    assert main(["check", str(write(tmp_path, files))]) == status
    listed = capsys.readouterr().out
    assert (
        "agents: 3 rows, from agents.csv\n  used: agent (3 labels); count (total 3,600, 600 to 1,800)"
        in listed
    )
    assert "access (0.2 to 0.9)\n  ignored: name\n" in listed
    assert "Not given: bids, subsidies" in listed


STUDIES = {
    "equilibria": lambda market: market.equilibria(2),
    "problem": lambda market: market.build("reduced").solve(),
    "comparison": lambda market: comparison(market, ["newton", "fixed-point"]),
    "forecast": lambda market: rb.forecast(market, {"periods": [2020, 2030]}),
    "sweep": lambda market: rb.sweep(market, {"scenario": [{"name": "as it is"}]}),
    "policy": lambda market: PolicyProblem(market, market.folder / "policies/mixing.toml").solve(starts=1),
}


@pytest.mark.filterwarnings("ignore::rbsm_opt.tables.InputWarning")
@pytest.mark.parametrize("study", STUDIES)
def test_a_study_keeps_a_warning_once(models, tmp_path, study):
    folder = shutil.copytree(models / "prototype", tmp_path / "m")
    (folder / "zoning.csv").touch()
    summary = STUDIES[study](rb.load(folder)).summary()
    assert sum("Not read: zoning.csv" in warning for warning in summary["warnings"]) == 1
