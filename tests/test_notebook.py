"""The notebook, run by a real kernel of this interpreter."""

import base64
import io
import json
import os
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import nbformat
import pytest
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from matplotlib.image import imread
from nbclient import NotebookClient

ROOT = Path(__file__).parent.parent
VALUES = """
import json
moved = rail.by("county").loc["homes", "change"].unstack()
gains = best.incidence.groupby("party")["gain"].sum()
print(json.dumps({
    "agents": moved["agents"].to_dict(), "rent": moved["rent"].to_dict(), "rail": rail.summary(),
    "permits": best.decision("permits").to_dict(), "gains": gains.to_dict(), "tightest": tightest.idxmax(),
}))
"""


@pytest.fixture
def notebook():
    return nbformat.read(ROOT / "examples/tour.ipynb", as_version=4)


def code(notebook):
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def execute(notebook, scratch):
    """Run it in its own folder, as Jupyter does, without the user's kernels and profiles."""
    (scratch / "python3").mkdir()
    command = [sys.executable, "-m", "ipykernel_launcher", "-f", "{connection_file}"]
    (scratch / "python3/kernel.json").write_text(json.dumps({"argv": command, "language": "python"}))
    kernel = AsyncKernelManager(
        kernel_spec_manager=KernelSpecManager(kernel_dirs=[str(scratch)]),
        connection_file=str(scratch / "connection.json"),
        **({"ip": "127.0.0.1"} if os.name == "nt" else {"transport": "ipc", "ip": str(scratch / "socket")}),
    )
    environment = os.environ | {"PYTHONPATH": str(ROOT), "IPYTHONDIR": str(scratch)}
    client = NotebookClient(notebook, km=kernel, timeout=300)
    client.execute(cwd=ROOT / "examples", env=environment, cleanup_kc=True)


def test_no_outputs_are_stored(notebook):
    nbformat.validate(notebook)
    assert all(cell.outputs == [] and cell.execution_count is None for cell in code(notebook))


def test_it_finds_its_model_from_the_root_too(notebook, monkeypatch):
    monkeypatch.chdir(ROOT)
    exec(code(notebook)[0].source, names := {})
    assert names["region"].folder == (ROOT / "models/region").resolve()


def test_a_kernel_displays_tables_and_figures_that_bear_out_the_text(notebook):
    notebook.cells.append(nbformat.v4.new_code_cell(VALUES))
    with TemporaryDirectory() as scratch:  # tmp_path can be too long for a socket
        execute(notebook, Path(scratch))
    *cells, values = code(notebook)
    assert all([output.output_type for output in cell.outputs] == ["execute_result"] for cell in cells)
    shown = [cell.outputs[0].data for cell in cells]

    tables = [data["text/html"] for data in shown if "<table" in data.get("text/html", "")]
    today, counties, rail, best, permits = tables
    assert "<strong>Equilibrium found" in today
    assert "<td>72980.0</td>" in counties  # the west's green belt is full
    assert "<strong>Appraisal" in rail
    assert "<strong>Optimum found" in best
    assert permits.count("<td>500.0</td>") == 2

    images = [
        imread(io.BytesIO(base64.b64decode(data["image/png"]))) for data in shown if "image/png" in data
    ]
    assert len(images) == 4
    assert all(image.shape[1] > 400 and image[..., :3].std() > 0.05 for image in images)  # not blank

    found = json.loads(values.outputs[0].text)
    assert found["rail"]["welfare_change"] > 0
    for measure in "agents", "rent":
        assert [county for county, change in found[measure].items() if change > 0] == ["core", "east"]
    assert sorted(found["permits"].values()) == [0, 0, 0, 0, 500, 500]
    assert found["permits"][found["tightest"]] == 0
    assert found["gains"]["renters"] / 2 < -found["gains"]["landlords"] < found["gains"]["renters"]
