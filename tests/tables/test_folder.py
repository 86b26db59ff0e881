import pytest

from rbsm_opt import InputError
from rbsm_opt.tables import Files, Folder

HEAD = 'format = 1\nkind = "land"\n'
NAMES = ("agents", "zones", "costs", "subsidies", "suppliers", "options", "regulations")


@pytest.fixture
def model(tmp_path):
    def make(toml=HEAD, files=()):
        for name, content in {"model.toml": toml, **dict(files)}.items():
            (tmp_path / name).parent.mkdir(exist_ok=True)
            (tmp_path / name).write_text(content)
        return Folder(tmp_path)

    return make


def test_a_folder_gives_its_kind_settings_and_tables(model, tmp_path):
    model(HEAD + "mu = 2\n[files]\n", {"Zones.TSV": "zone\na", "~$zones.xlsx": ""})
    folder = Folder(tmp_path / "model.toml")
    assert (folder.kind, folder.settings) == ("land", {"mu": 2})
    assert folder.table("zones").labels("zone").tolist() == ["a"]
    assert folder.optional("costs") is None


def test_reading_options_apply_to_all_files_or_to_one(model, tmp_path):
    toml = HEAD + '[files]\ndecimal = ","\n[files."bids.csv"]\ndecimal = "."\ndelimiter = "\\t"\n'
    table = "zone\tvalue\na\t1,234"
    folder = model(toml, {"costs.csv": table, "bids.csv": table, "seen/rents.csv": table})
    assert folder.table("costs").numbers("value") == [1.234]
    assert folder.table("bids").numbers("value") == [1234]
    assert folder.read("seen/rents.csv").numbers("value") == [1.234]
    assert folder.beside(tmp_path / "seen").table("rents").numbers("value") == [1.234]
    with pytest.raises(InputError, match=r"ambiguous.*under \[files.rents\] in model.toml"):
        Files(tmp_path / "seen").table("rents").numbers("value")


@pytest.mark.parametrize(
    ("toml", "message"),
    [
        ('format = 2\nkind = "land"', "format 2 is newer.*Upgrade"),
        ('kind = "land"', "'format' is missing"),
        ("format = 1", "'kind' is missing"),
        (HEAD + '[files]\ndecimals = ","', "files: unknown setting 'decimals'.*'decimal'"),
        (HEAD + '[files]\ndecimal = "comma"', "files.decimal: decimal cannot be 'comma'"),
        (HEAD + '[files.costs]\nencoding = "utf-9"', "files.costs.encoding: no encoding 'utf-9'"),
        (HEAD + '[files.cost]\ndecimal = ","', "files.cost: no table 'cost'. Did you mean 'costs'"),
    ],
)
def test_a_wrong_format_or_reading_option_is_refused(model, toml, message):
    with pytest.raises(InputError, match=message):
        model(toml).only(*NAMES)


@pytest.mark.parametrize(
    ("file", "meant"),
    [
        ("cost.csv", "costs.csv"),
        ("subsidy.xlsx", "subsidies.xlsx"),
        ("costs (1).csv", "costs.csv"),
        ("costs.csv.txt", "costs.csv"),
        ("zone.csv", "zones.csv"),
    ],
)
def test_a_misnamed_table_is_refused_rather_than_ignored(model, file, meant):
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        model(files={"zones.csv": "", file: ""}).only(*NAMES)


def test_other_files_may_lie_beside_the_tables(model):
    others = ["notes.csv", "zones_old.csv", "zones.geojson", "location.csv", "supply.csv", "README.txt"]
    folder = model(files={"zones.csv": "zone\na"} | dict.fromkeys(others, ""))
    folder.only(*NAMES)
    assert len(folder.table("zones")) == 1


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({}, "agents.csv is missing"),
        ({"agents.ods": ""}, "Save the table as .csv or .xlsx"),
    ],
)
def test_a_table_that_is_missing_or_in_another_format_is_refused(model, files, message):
    with pytest.raises(InputError, match=message):
        model(files=files).table("agents")


@pytest.mark.parametrize(
    ("path", "message"), [("", "no model.toml"), ("x", "no such folder"), ("f", "a file")]
)
def test_what_is_not_a_model_folder_is_refused(tmp_path, path, message):
    (tmp_path / "f").touch()
    with pytest.raises(InputError, match=message):
        Folder(tmp_path / path)


@pytest.mark.parametrize(
    ("file", "remedy"),
    [("model/model.toml", r"Did you mean .*model\?"), ("model.toml.txt", "Rename 'model.toml.txt'")],
)
def test_a_folder_without_model_toml_points_to_the_one_that_is_near(tmp_path, file, remedy):
    (tmp_path / file).parent.mkdir(exist_ok=True)
    (tmp_path / file).write_text(HEAD)
    with pytest.raises(InputError, match=remedy):
        Folder(tmp_path)


def test_a_setting_added_at_the_end_of_the_file_is_told_where_it_belongs(model):
    with pytest.raises(InputError, match=r"files: unknown setting 'mu'.*goes above the first one"):
        model(HEAD + "[files]\nmu = 2\n")


def test_an_error_names_the_column_as_the_file_does(model, tmp_path):
    (tmp_path / "costs.csv").write_text("TAZ,HH1\na,-1\n")
    folder = model('format = 1\nkind = "land"\n[files.costs]\ncolumns = { count = "HH1" }\n')
    with pytest.raises(InputError, match="line 2, column 'HH1': count is -1"):
        folder.table("costs").numbers("count", minimum=0)
