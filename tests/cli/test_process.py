"""What shows only in a process of its own."""

import os
import subprocess
import sys

import pytest

from rbsm_opt import __version__


@pytest.mark.parametrize(("flag", "text"), [("--help", "compare"), ("--version", __version__)])
def test_help_and_version_import_no_numerics(flag, text):
    command = [sys.executable, "-X", "importtime", "-m", "rbsm_opt", flag]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.split("|")[-1].strip().split(".")[0] for line in done.stderr.splitlines()}
    assert text in done.stdout
    assert "rbsm_opt" in imported
    assert not imported & {"numpy", "pandas", "pyarrow", "scipy", "pyomo", "casadi", "cyipopt", "highspy"}


SAY = [sys.executable, "-c", r"from rbsm_opt.cli.output import say; say('\u6e0b'); say('more')"]


def test_a_terminal_without_japanese_gets_escapes():
    done = subprocess.run(
        SAY, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"}, check=True
    )
    assert done.stdout.split() == [rb"\u6e0b", b"more"]


def test_a_closed_pipe_is_not_an_error():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(SAY, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert (done.returncode, done.stderr) == (0, b"")


BUILD = """
import pyomo.environ as pyo
from rbsm_opt import cli

def ctrl_c(model):
    raise KeyboardInterrupt

cli._run = lambda argv: pyo.ConcreteModel().add_component("rule", pyo.Constraint(rule=ctrl_c))
raise SystemExit(cli.main([]))
"""


def test_ctrl_c_while_pyomo_builds_a_model_prints_one_word():
    done = subprocess.run([sys.executable, "-c", BUILD], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (130, "", "Interrupted.\n")
