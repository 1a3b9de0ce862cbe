"""Opening a report in headless Chromium, with every host name made to fail."""

import json
import os
import re
import shutil
import subprocess
from html import unescape

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")

PROBE = """<script>addEventListener("load", () => {
  const zoomed = [...document.querySelectorAll("canvas")].map((canvas) => {
    const width = () => canvas.dataset.view.split(" ").reduce((low, high) => high - low);
    const [before, picture] = [width(), canvas.toDataURL()];
    canvas.parentElement.querySelector("button").click();
    return canvas.toDataURL() === picture ? 1 : width() / before;
  });
  document.body.dataset.probe = JSON.stringify({
    heading: document.querySelector("h1").textContent,
    brokenImages: [...document.images].filter((image) => !image.naturalWidth).length,
    links: [...document.querySelectorAll("[src], [href]")]
      .filter((e) => !(e.src || e.href).startsWith("data:")).length,
    overflow: document.documentElement.scrollWidth > innerWidth,
    charts: document.querySelectorAll(".chart-data").length,
    zoomed,
  });
});</script>"""


def inspect(page, scratch):
    """What the page shows, after a click on each chart's zoom button; and its console messages."""
    probed = scratch / "probed.html"
    probed.write_text(page + PROBE, "utf-8")
    flags = """--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
        --disable-component-update --disable-sync --enable-logging=stderr --dump-dom""".split()  # noqa: SIM905
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", f"--user-data-dir={scratch / 'profile'}"]
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags.append("--no-sandbox")
    done = subprocess.run(
        [CHROMIUM, *flags, probed.as_uri()], capture_output=True, encoding="utf-8", timeout=120
    )
    console = [line for line in done.stderr.splitlines() if ":CONSOLE" in line]
    found = re.search(r'data-probe="([^"]*)"', done.stdout)
    return json.loads(unescape(found[1])) if found else None, console
