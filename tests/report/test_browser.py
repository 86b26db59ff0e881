"""The page in a real browser. It may run no script, so a page around it takes the measurements."""

import json
import os
import shutil
import subprocess

import pytest

from rbsm_opt import report
from tests.report.pages import LABELS, Page, in_a_row, labelled_city

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update", "--allow-file-access-from-files"),
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
PROBE = """<!DOCTYPE html><meta charset="utf-8"><output></output>
<script>
function measure(page) {
  const box = node => node.getBoundingClientRect(), all = name => [...page.querySelectorAll(name)];
  const inside = (a, b) => a.left >= b.left - 1 && a.right <= b.right + 1 && a.top >= b.top - 1
    && a.bottom <= b.bottom + 1;
  document.querySelector("output").textContent = JSON.stringify({
    opening: page.body.innerText.trim().split("\\n")[0],
    plots: all("svg").map(svg => box(svg).height),
    seen: all("svg text").filter(text => box(text).width > 0).map(text => text.textContent),
    clipped: all("svg text").filter(text => !inside(box(text), box(text.ownerSVGElement))).length,
    scripts: page.scripts.length,
    overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  });
}
</script>
<iframe src="r/report.html" width="900" height="700" onload="measure(this.contentDocument)"></iframe>
"""


@pytest.mark.skipif(CHROMIUM is None, reason="Chromium is not on PATH")
def test_a_browser_shows_the_verdict_first_and_every_label_as_text_within_its_plot(tmp_path):
    report.save(labelled_city(LABELS), tmp_path / "r", shapes=in_a_row(LABELS))
    (probe := tmp_path / "probe.html").write_text(PROBE, encoding="utf-8")
    command = [CHROMIUM, *FLAGS, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", probe.as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True)
    found = json.loads(Page(done.stdout).texts["output"][0])
    assert found["opening"] == "Equilibrium found"
    assert len(found["plots"]) == 4
    assert min(found["plots"]) > 150
    assert set(LABELS) <= set(found["seen"])
    assert (found["clipped"], found["scripts"], found["overflow"]) == (0, 0, 0)
