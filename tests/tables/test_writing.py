import errno
import os
import re
import shutil
import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from unittest.mock import ANY

import pandas as pd
import pytest

import rbsm_opt as rb
from rbsm_opt import InputError
from rbsm_opt.cli import _parser, main
from rbsm_opt.cli.output import deliver
from rbsm_opt.core import formats
from rbsm_opt.tables import Files, check_out, write_folder
from tests.tables.town import write

FIRST = {"summary.json": "1", "rents.csv": "1", "solved/model.toml": "1"}
SECOND = {"summary.json": "2", "prices.csv": "2", "plots/a.svg": "2"}
CHANGES = ("os.rename", "os.mkdir", "os.rmdir", "os.remove")  # the audit events at which a run is killed


def everything(folder):
    return {p.relative_to(folder).as_posix(): p.is_file() and p.read_text() for p in folder.rglob("*")}


def test_a_run_replaces_the_earlier_one_and_keeps_the_users_files(tmp_path):
    write_folder(tmp_path, FIRST)
    (tmp_path / "mine.csv").write_text("mine")
    write_folder(tmp_path, SECOND)
    found = everything(tmp_path)
    del found[".rbsm-files.json"]
    assert found == SECOND | {"mine.csv": "mine", "plots": False}


@pytest.mark.parametrize("earlier", [False, True])
def test_an_interruption_while_writing_changes_nothing(tmp_path, monkeypatch, earlier):
    if earlier:
        write_folder(tmp_path / "out", FIRST)
    before, write_bytes = everything(tmp_path), Path.write_bytes
    for fatal in range(5):
        writes = count()

        def interrupted(path, data, fatal=fatal, writes=writes):
            if next(writes) == fatal:
                write_bytes(path, data[:1])
                raise KeyboardInterrupt
            write_bytes(path, data)

        monkeypatch.setattr(Path, "write_bytes", interrupted)
        with pytest.raises(KeyboardInterrupt):
            write_folder(tmp_path / "out", SECOND)
        assert everything(tmp_path) == before


def test_a_full_disk_is_explained_and_leaves_nothing(tmp_path, monkeypatch):
    def full(path, data):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", full)
    with pytest.raises(InputError, match="No space left"):
        write_folder(tmp_path / "a/b", FIRST)
    assert everything(tmp_path) == {}


@pytest.mark.parametrize(
    ("earlier", "users", "message", "early"),
    [
        (FIRST, "rents.csv", "rents.csv has changed since rbsm wrote it", True),
        (FIRST, "prices.csv", "holds prices.csv, which rbsm did not write", False),
        ({}, "agents.csv", "holds agents.csv, which rbsm did not write", True),
        ({"model.toml": "1"}, "notes.txt", "holds a model", False),
        ({"model/model.toml": "1"}, "model/subsidies.csv", "holds a model", False),
    ],
)
def test_the_users_work_is_never_overwritten(tmp_path, earlier, users, message, early):
    if earlier:
        write_folder(tmp_path, earlier, by="an earlier run")
    (tmp_path / users).write_text("mine")
    before = everything(tmp_path)
    with pytest.raises(InputError, match=message):
        write_folder(tmp_path, SECOND)
    if early:
        with pytest.raises(InputError, match=message):
            check_out(tmp_path)
    assert everything(tmp_path) == before


def test_a_stray_table_never_joins_a_saved_model(tmp_path):
    write_folder(tmp_path, FIRST)
    (tmp_path / "solved/costs.csv").write_text("mine")
    with pytest.raises(InputError, match=r"solved/costs\.csv"):
        write_folder(tmp_path, FIRST)


@pytest.mark.parametrize("source", [".", "solved", "solved/../rents.csv"])
def test_input_is_never_overwritten_even_if_we_wrote_it(tmp_path, source):
    write_folder(tmp_path, FIRST)
    with pytest.raises(InputError, match="holds the input"):
        check_out(tmp_path, [tmp_path / source])


def test_results_may_go_into_a_subfolder_of_the_model(tmp_path):
    (tmp_path / "model.toml").touch()
    for files in (FIRST, SECOND):
        write_folder(tmp_path / "results", files, inputs=[tmp_path])
    assert (tmp_path / "results/summary.json").read_text() == "2"


@pytest.mark.parametrize(("out", "name"), [("file", "a.csv"), ("file/out", "a.csv"), ("out", "../a.csv")])
def test_an_impossible_place_is_refused(tmp_path, out, name):
    (tmp_path / "file").write_text("mine")
    with pytest.raises(InputError):
        write_folder(tmp_path / out, {name: "1"})
    assert everything(tmp_path) == {"file": "mine"}


def whole(files):
    return files | {".rbsm-files.json": ANY} | {name.split("/")[0]: False for name in files if "/" in name}


@pytest.mark.skipif(not hasattr(os, "fork"), reason="the kill is that of a forked process")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("earlier", [FIRST, None], ids=["earlier run", "new"])
def test_the_next_run_makes_whole_what_a_kill_left(tmp_path, earlier):
    outcomes = set()
    for fatal in count():
        out = tmp_path / str(fatal) / "out"
        (out.parent if earlier is None else out).mkdir(parents=True)
        if earlier:
            write_folder(out, earlier)
        if not (child := os.fork()):
            steps = count()
            sys.addaudithook(
                lambda event, _, n=fatal, s=steps: event in CHANGES and next(s) == n and os._exit(9)
            )
            try:
                write_folder(out, SECOND)
            finally:
                os._exit(0)
        finished = os.waitpid(child, 0)[1] == 0
        if (out / "summary.json").exists():  # it is there only with all the rest
            marked = FIRST if (out / "summary.json").read_text() == "1" else SECOND
            assert marked.items() <= everything(out).items()
        read = out.with_name("read")  # the next run may read the folder, or write it
        if out.exists():
            Files(shutil.copytree(out, read))
        check_out(out)
        for folder in out, read:
            found = everything(folder).items()
            seen = {name: text for name, text in found if not re.match(".rbsm-(new|lock)", name)}
            outcomes.add([whole(earlier) if earlier else {}, whole(SECOND)].index(seen))
            write_folder(folder, FIRST)
            assert everything(folder) == whole(FIRST)
        if finished:
            break
    assert outcomes == {0, 1}


def test_runs_into_one_folder_take_turns(tmp_path):
    runs = [{"summary.json": str(i), f"{i}.csv": str(i)} for i in range(8)]
    with ThreadPoolExecutor(8) as pool:
        list(pool.map(lambda files: write_folder(tmp_path / "a/out", files), runs * 3))
    assert everything(tmp_path / "a/out") in map(whole, runs)
    assert [path.name for path in (*tmp_path.iterdir(), *(tmp_path / "a").iterdir())] == ["a", "out"]


def test_a_run_that_is_overtaken_says_so(tmp_path, models, capsys):
    result = rb.load(models / "sea-view").solve()
    args = _parser().parse_args(["replicate", "--out", str(tmp_path), "--no-report"], Namespace(read=[]))
    deliver(args, lambda: write_folder(tmp_path, SECOND) or result)
    assert "Another run wrote to" in capsys.readouterr().err
    assert not (tmp_path / "plots").exists()


def test_saving_onto_a_model_replaces_its_tables_and_keeps_the_rest(tmp_path):
    town = tmp_path / "town"
    assert main(["example", "prototype", "--out", str(town)]) == 0
    (town / "policies/mixing.toml").write_text("edited")
    before = everything(town)
    rb.load(town).replace(mu=2.0, regulations=None).save(town)
    after = everything(town)
    assert before.keys() - after.keys() == {"regulations.csv"}
    assert all(after[name] == before[name] for name in before if "/" in name or name == "zones.geojson")
    assert rb.load(town).mu == 2
    rb.load(town).replace(mu=3.0).save(tmp_path / "copy")
    assert (tmp_path / "copy/zones.geojson").read_text() == before["zones.geojson"]


def test_an_example_replaces_only_an_untouched_copy_of_itself(tmp_path, models, capsys):
    rb.load(models / "prototype").replace(mu=2.0).save(tmp_path / "mine")
    before = everything(tmp_path / "mine")
    for name in ("prototype", "sea-view"):
        assert main(["example", name, "--out", str(tmp_path / "mine")]) == 2
        assert "holds a model" in capsys.readouterr().err
    assert everything(tmp_path / "mine") == before
    assert [main(["example", "sea-view", "--out", str(tmp_path / "copy")]) for _ in range(2)] == [0, 0]


def test_a_calibrated_model_outlives_other_results_but_not_a_new_calibration(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    write(tmp_path / "m", {})
    solve = ["solve", "m", "--formulation", "newton", "--no-report", "--out"]
    assert main([*solve, "seen"]) == 0
    for _ in range(2):
        assert main(["calibrate", "m", "--observed", "seen", "--no-report", "--out", "r"]) == 0
    before = everything(tmp_path / "r")
    assert main([*solve, "r"]) == 2
    assert "holds a model" in capsys.readouterr().err
    with pytest.raises(InputError, match="holds a model"):
        rb.load("m").solve("newton").save("r")
    assert everything(tmp_path / "r") == before


def test_a_table_that_the_model_names_is_never_replaced(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    model, solve = write(tmp_path / "m", {}), ["solve", "m", "--formulation", "newton", "--no-report"]
    assert main([*solve, "--out", "r"]) == 0
    (model / "tastes.csv").unlink()
    with (model / "model.toml").open("a") as file:
        file.write('\n[files.tastes]\nfile = "../r/solved/tastes.csv"\n')
    assert main([*solve, "--out", "r"]) == 2
    assert "holds the input" in capsys.readouterr().err
    market = rb.load("m").replace(mu=2.0)
    for save in (market.solve("newton").save, market.save):
        with pytest.raises(InputError, match="holds the input"):
            save("r")


def test_results_hold_the_model_that_was_solved(tmp_path, models):
    result = rb.load(models / "prototype").replace(mu=2.0).solve("newton")
    result.save(tmp_path)
    assert rb.load(tmp_path / "solved").solve("newton").distance(result) < 1e-12


def test_results_as_one_workbook_hold_the_tables_with_text_as_text(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "SHEET_ROWS", 4)
    agents = "agent,count\n'=1+1,1800\n007,1200"
    model = write(tmp_path / "m", {"agents": agents, "tastes": None})
    line = ["solve", str(model), "--formulation", "newton", "--out", str(tmp_path / "r"), "--workbook"]
    assert main([*line, "--no-report"]) == 0
    sheets = pd.read_excel(
        tmp_path / "r/results.xlsx", sheet_name=None, engine="openpyxl", dtype={"agent": str}
    )
    assert sheets["bid_levels"]["agent"].tolist() == ["=1+1", "007"]
    rents = pd.concat([sheets["rents"], sheets["rents 2"]])["rent"].tolist()
    assert rents == pytest.approx(pd.read_csv(tmp_path / "r/rents.csv")["rent"].tolist(), abs=1e-14)
    rb.load(model).solve("newton", start=tmp_path / "r").save(tmp_path / "again", workbook=True)
    assert list(pd.read_excel(tmp_path / "again/results.xlsx", sheet_name=None, engine="openpyxl")) == list(
        sheets
    )
