import os
import signal
import subprocess
import sys
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import psutil
import pytest
from pytest import approx

import rbsm_opt as rb
from rbsm_opt.cli import main
from rbsm_opt.scenarios.runner import _ON_LOOPBACK, open_executor

RESERVES = {"vary": [{"table": "goods", "column": "reserve", "where": {"good": "inland"}, "set": [0, 0.1]}]}


def min_prices(found):
    return found.results["prices"]["min_price"].tolist()


@pytest.fixture(scope="module")
def market(models):
    return rb.load(models / "sea-view")


@pytest.fixture(scope="module")
def expected(market):
    goods = market.tables["goods"]
    markets = [market.replace(goods=goods.assign(reserve=[0.2, reserve])) for reserve in (0, 0.1)]
    return [price for each in markets for price in each.solve().prices["min_price"]]


def test_the_users_executor_is_left_running_and_one_that_is_shut_fails_only_the_scenarios(market, expected):
    with ThreadPoolExecutor(2) as threads:
        assert min_prices(rb.sweep(market, RESERVES, executor=threads)) == approx(expected)
        assert threads.submit(abs, -1).result() == 1
    assert rb.sweep(market, RESERVES, executor=threads).table["status"].tolist() == ["crashed"] * 2


def test_a_dying_worker_takes_only_its_own_scenario(market, tmp_path):
    def fatal(money):
        while not (tmp_path / "seen").exists():
            time.sleep(0.01)
        with open(tmp_path / "tries", "a") as tries:
            tries.write("x")
        os._exit(1)

    def slow(money):  # still under way when the other dies
        if not (tmp_path / "seen").exists():
            (tmp_path / "seen").touch()
            time.sleep(60)
        return money

    found = rb.sweep(market, {"vary": [{"setting": "utility", "set": [fatal, slow]}]}, workers=2)
    assert found.table["status"].tolist() == ["crashed", "solved"]
    assert "worker process died" in found.table.loc[1, "reason"]
    assert (tmp_path / "tries").read_text() == "xx"


def test_a_dask_cluster_on_loopback_gives_the_same_answers(market, expected):
    pytest.importorskip("distributed")
    with open_executor("dask", 1) as executor:
        ours = [psutil.Process(), *psutil.Process().children(recursive=True)]
        listening = {c.laddr.ip for p in ours for c in p.net_connections() if c.status == psutil.CONN_LISTEN}
        assert listening == {"127.0.0.1"}
        assert "bokeh" not in executor._client.scheduler_info()["services"]
        assert min_prices(rb.sweep(market, RESERVES, executor=executor)) == approx(expected)
        address = executor._client.scheduler.address
        assert min_prices(rb.sweep(market, RESERVES, executor=address)) == approx(expected)


def test_a_scheduler_without_workers_is_reported_and_the_sweep_goes_on_when_one_comes(market, expected):
    distributed = pytest.importorskip("distributed")
    with (
        distributed.LocalCluster(n_workers=0, processes=False, protocol="tcp", **_ON_LOOPBACK) as cluster,
        ThreadPoolExecutor(1) as background,
        warnings.catch_warnings(record=True) as caught,
    ):
        warnings.simplefilter("always")

        def told():
            return sum(f"{cluster.scheduler_address} has no workers" in str(w.message) for w in caught)

        sweeping = background.submit(rb.sweep, market, RESERVES, executor=cluster.scheduler_address)
        try:
            wait_until(told)
        finally:
            cluster.scale(1)
        assert min_prices(sweeping.result()) == approx(expected)
        assert told() == 1


def test_without_dask_the_error_names_the_extra(market, monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(rb.InputError, match="the extra 'dask'"):
        rb.sweep(market, RESERVES, executor="dask")


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("stop", ["Ctrl-C", "kill"])
def test_a_stopped_sweep_leaves_no_process_and_resumes(models, tmp_path, capsys, stop):
    plan, out = tmp_path / "plan.toml", tmp_path / "out"
    grid = 'format = 1\n[[vary]]\ntable = "buyers"\ncolumn = "wealth"\nadd = {}\n'
    plan.write_text(grid.format(list(range(2000))))
    line = ["sweep", str(models / "sea-view"), str(plan), "--out", str(out), "--workers", "1"]
    command = [sys.executable, "-m", "rbsm_opt", *line]
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job would ignore it
    running = subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True)
    signal.signal(signal.SIGINT, before)
    with running:
        try:
            wait_until(lambda: len(list(out.glob(".rbsm-sweep/*.json"))) >= 2)
            children = psutil.Process(running.pid).children(recursive=True)
            if stop == "Ctrl-C":
                os.killpg(running.pid, signal.SIGINT)
                assert running.wait(60) == 130
        finally:
            running.kill()
        wait_until(lambda: all(map(has_ended, children)))
        if stop == "Ctrl-C":
            assert running.stderr.read().splitlines() == [
                "The finished scenarios are kept. Run the same command again to resume.",
                "Interrupted.",
            ]
    assert children
    assert not (out / "summary.json").exists()

    plan.write_text(grid.format([1, 0]))
    assert main(line) == 0
    assert "2 resumed" in capsys.readouterr().out
    assert pd.read_csv(out / "scenarios.csv")["buyers.wealth"].tolist() == [1, 0]
    assert not (out / ".rbsm-sweep").exists()
