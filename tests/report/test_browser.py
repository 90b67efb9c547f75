"""Opens a page in headless Chromium, and clicks on its tables."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

from tests.report.hostile import NAMES

FLAGS = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
    --disable-component-update --disable-sync --enable-logging=stderr --dump-dom"""
PROBE = """<script nonce="probe">
addEventListener("load", () => {
  const column = (id, heading, clicks) => {
    const table = document.querySelector(`#${id} table`);
    const header = [...table.tHead.rows[0].cells].find((cell) => cell.textContent === heading);
    for (let k = 0; k < clicks; k++) header.querySelector("button").click();
    const shown = [...table.tBodies[0].rows].filter((row) => row.offsetHeight > 0);
    return shown.map((row) => row.cells[header.cellIndex].textContent);
  };
  const seen = {
    images: [...document.images].map((image) => image.naturalWidth),
    rising: column("observations", "residual", 1),
    worst: column("observations", "w", 2),
    majors: column("points", "major [mm]", 2),
    names: column("points", "point", 1),
  };
  const filter = document.querySelector("#observations input");
  filter.value = "пункт DIST";
  filter.dispatchEvent(new Event("input"));
  seen.filtered = column("observations", "kind", 0);
  document.body.textContent = JSON.stringify(seen);
  console.error("the probe has run");
});
</script>"""


def test_a_page_opens_without_errors_and_its_tables_sort(outputs, tmp_path):
    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("chromium is not on the PATH")
    page = tmp_path / "page.html"
    text = outputs.text("adjust", ".html").replace("script-src ", "script-src 'nonce-probe' ")
    page.write_text(text.replace("</body>", f"{PROBE}</body>"), encoding="utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *FLAGS.split(), *as_root, f"--user-data-dir={tmp_path / 'profile'}"]
    run = subprocess.run(
        [*command, page.as_uri()], capture_output=True, encoding="utf-8", timeout=300, check=True
    )
    (message,) = (line for line in run.stderr.splitlines() if ":CONSOLE" in line)
    assert "the probe has run" in message
    seen = json.loads(html.unescape(re.search("<body>(.*)</body>", run.stdout, re.DOTALL)[1]))

    assert len(seen["images"]) == 3 and min(seen["images"]) > 500
    residuals = [float(cell.split()[0]) for cell in seen["rising"]]
    assert len(residuals) == 84 and residuals == sorted(residuals)
    sizes = [abs(float(cell)) for cell in seen["worst"]]
    assert sizes == sorted(sizes, reverse=True)
    assert seen["majors"] == [*sorted(seen["majors"][:9], key=float, reverse=True), "", "", ""]
    assert sorted(seen["names"]) == sorted(NAMES.values())
    assert seen["names"].index(NAMES["D3"]) < seen["names"].index(NAMES["D5"])
    assert seen["filtered"] == ["distance"] * 2
