import functools
import html
import http.server
import json
import os
import re
import shutil
import subprocess
import threading

import pytest

import jaxprice as jp
from jaxprice import report

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "chrome")
BROWSER = next(filter(None, map(shutil.which, BROWSERS)), None)
QUIET = (
    "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync --no-proxy-server"
)
# A page of the same origin may look inside the report once the browser has laid it out.
INSPECTOR = """<!doctype html><link rel="icon" href="data:,"><pre id="found"></pre><script>
function inspect(view) {
  const page = view.document;
  found.textContent = JSON.stringify({
    heading: page.querySelector("h1").innerText,
    scripts: page.scripts.length,
    widths: [...page.images].map(image => image.naturalWidth),
    requests: view.performance.getEntriesByType("resource").map(entry => entry.name),
    overflows: page.documentElement.scrollWidth > view.innerWidth,
  });
}
</script><iframe src="report.html" width="420" onload="inspect(this.contentWindow)"></iframe>"""


@pytest.fixture(scope="module")
def page(skewed_chain, flat_fit):
    two = jp.Quotes(jp.European("call", [100.0, 105.0], 0.2), mid=[5.0, 3.0])
    failed = jp.calibrate(two, skewed_chain.market, jp.Heston)
    return report.html_report(skewed_chain, [flat_fit, failed], test=skewed_chain), failed


def test_the_page_has_every_part(page, skewed_chain, flat_fit):
    text, failed = html.unescape(page[0]), page[1]
    parts = {"scores", "smiles", "residuals", "surface", "forwards", "parameters", "assumptions"}
    assert set(re.findall(r'<section id="([\w-]+)"', text)) >= {*parts, "left-out"}
    assert f"{flat_fit.parameters['vol']:#.4g}" in text
    assert f"{flat_fit.train.in_spread:.1%}" in text
    assert "1 crossed" in text
    assert all(note.removeprefix("Warning: ") in text for note in skewed_chain.notes)
    assert failed.message in text
    assert "kappa" not in text.replace(failed.message, "")


def test_the_page_points_nowhere_but_at_itself(page):
    addresses = re.findall(r'(?:src|href)="([^"]*)"', page[0])
    assert len(addresses) > 6
    assert all(address.startswith(("data:", "#")) for address in addresses)
    assert not re.search(r"url\(|@import|<script", page[0], re.IGNORECASE)


@pytest.mark.skipif(BROWSER is None, reason="no Chromium or Chrome on PATH")
def test_a_browser_asks_for_nothing_more_and_shows_markup_as_text(page, skewed_chain, tmp_path):
    (tmp_path / "report.html").write_text(page[0], "utf-8")
    (tmp_path / "index.html").write_text(INSPECTOR)
    asked = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_message(self, *_):
            asked.append(self.path)

    handler = functools.partial(Handler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        command = [BROWSER, *QUIET.split(), f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom"]
        command += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
        try:
            address = f"http://127.0.0.1:{server.server_port}/"
            shown = subprocess.run(
                [*command, address], capture_output=True, check=True, timeout=180
            )
        finally:
            server.shutdown()
    found = re.search(r'<pre id="found">(.*?)</pre>', shown.stdout.decode(), re.DOTALL)
    found = json.loads(html.unescape(found[1]))
    assert "<SCRIPT>" in skewed_chain.underlying
    assert found["heading"] == f"{skewed_chain.underlying} 2024-03-05"
    assert asked == ["/", "/report.html"]
    assert (found["requests"], found["scripts"], found["overflows"]) == ([], 0, False)
    assert len(found["widths"]) == 6
    assert min(found["widths"]) > 1000
