import errno
from pathlib import Path

import pytest

from rbsm_opt import InputError
from rbsm_opt.tables import check_out, write_folder

FIRST = {"summary.json": "1", "rents.csv": "1", "model/model.toml": "1"}
SECOND = {"summary.json": "2", "prices.csv": "2", "plots/a.svg": "2"}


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
@pytest.mark.parametrize("after", [False, True])
def test_an_interruption_at_any_move_changes_nothing(tmp_path, monkeypatch, earlier, after):
    if earlier:
        write_folder(tmp_path / "out", FIRST)
    before, rename = everything(tmp_path), Path.rename
    for fatal in range(8 if earlier else 1):
        moves = iter(range(99))

        def interrupted(source, target, fatal=fatal, moves=moves):
            if next(moves) != fatal:
                return rename(source, target)
            if after:
                rename(source, target)
            raise KeyboardInterrupt

        monkeypatch.setattr(Path, "rename", interrupted)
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
    ],
)
def test_the_users_work_is_never_overwritten(tmp_path, earlier, users, message, early):
    if earlier:
        write_folder(tmp_path, earlier)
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
    (tmp_path / "model/costs.csv").write_text("mine")
    with pytest.raises(InputError, match=r"model/costs\.csv"):
        write_folder(tmp_path, FIRST)


@pytest.mark.parametrize("source", [".", "model", "model/../rents.csv"])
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
