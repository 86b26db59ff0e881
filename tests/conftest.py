import compileall
import gc
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run in parallel already
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pytest
from hypothesis import HealthCheck, settings

ROOT = Path(__file__).parent.parent

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_configure(config):
    if not hasattr(config, "workerinput"):  # or each process that a test starts may compile the package anew
        compileall.compile_dir(ROOT / "rbsm_opt", quiet=2)


def pytest_collection_finish():
    gc.freeze()  # or every full collection walks through all libraries and tests
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def models():
    return ROOT / "models"


@pytest.fixture(autouse=True)
def without_rivals(request):
    """A policy's search for other equilibria is slow, and only warns. Tests that speak of it keep it."""
    with pytest.MonkeyPatch.context() as patch:
        if "equilibri" not in request.node.name and "tutorial" not in request.node.name:
            patch.setattr("rbsm_opt.policy.proof._rival_equilibria", lambda result, seed: [])
        yield


@pytest.fixture(autouse=True)
def without_registered_formulations():
    yield
    if market := sys.modules.get("rbsm_opt.land.market"):
        for name in [name for name, home in market.FORMULATIONS.items() if not isinstance(home, str)]:
            del market.FORMULATIONS[name]
        market.LandMarket.formulations = tuple(market.FORMULATIONS)


@pytest.fixture(scope="session")
def optimize_once():
    """`rb.optimize`. The README, examples and tests ask the region's slow questions, each answered once."""
    import rbsm_opt as rb

    optimize, found = rb.optimize, {}

    def remembering(market, policy, **options):
        if not str(policy).startswith("models/region/policies/") or market.folder is None:
            return optimize(market, policy, **options)
        if (key := (policy, *options.items())) not in found:
            found[key] = optimize(market, policy, **options)
        return found[key]

    return remembering


@pytest.fixture
def beside_models(models, tmp_path, monkeypatch, optimize_once):
    """Work beside a copy of the models, as a reader of the manual does."""
    monkeypatch.setattr("rbsm_opt.optimize", optimize_once)
    shutil.copytree(models, tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")


@pytest.fixture(scope="session")
def shared():
    """Reference cases and outside data, which are kept beside the repository."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        pytest.skip("the reference cases and outside data are not beside the repository")
    return folder


@pytest.fixture(scope="session")
def threads():
    """An executor for tests that are not about processes, each of which takes a second to start."""
    with ThreadPoolExecutor(1) as executor:
        yield executor
