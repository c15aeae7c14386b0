"""`report.html`, as text and in a browser."""

import base64
import json
import os
import re
import shutil
import subprocess
from html import escape, unescape
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

from swfjax.tables import report

pytestmark = pytest.mark.filterwarnings("ignore::swfjax.tables.DataWarning")

AWKWARD = ["<script>alert(1)</script>", "{{ 7 * 7 }} & $x$", "José 李\x1b", "W" * 150]
CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
# The page allows no script, so it is measured in a frame as wide as a phone.
FRAME = """<iframe width="320" srcdoc="{page}" onload="const page = this.contentDocument;
document.body.textContent = JSON.stringify({{
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth,
  cutOff: [...page.querySelectorAll('.scroll')].map(box => box.scrollWidth - box.clientWidth),
  images: [...page.images].map(image => image.naturalWidth > 0),
  names: [...page.querySelectorAll('tbody th')].map(cell => cell.textContent),
  scripts: page.scripts.length,
  requests: this.contentWindow.performance.getEntriesByType('resource').length}})"></iframe>"""


def reported(names, rounds=30, top=1, **options):
    utilities = top * np.random.default_rng(0).beta(6, 3, rounds * len(names))
    log = pd.DataFrame({"individual": names * rounds, "utility": utilities})
    return report(log.assign(round=log.index // len(names)), 2, support=(0, top), **options)


@pytest.fixture(scope="module")
def found():
    return reported(AWKWARD, target=0.2)


def test_the_page_is_self_contained_and_names_stay_text(found):
    page = found.to_html()
    assert not re.search(r"<script|<link|https?:|url\(|href=", page)
    assert "&lt;script&gt;alert(1)" in page
    assert "{{ 7 * 7 }} &amp; $x$" in page
    images = re.findall(r'src="data:image/svg\+xml;base64,([^"]*)"', page)
    assert len(images) == page.count("src=") == 4
    texts = [[*ElementTree.fromstring(base64.b64decode(svg)).itertext()] for svg in images]
    assert "estimate" in texts[0]
    assert all({"{{ 7 * 7 }} & $x$", "José 李\\x1b"} <= set(text) for text in texts[2:])

    opening = re.search(r'id="opening">(.*?)</div>', page, re.DOTALL)[1]
    assert len(re.findall(r"\.[ <]", opening)) == 4
    assert "WPM" not in opening


def test_no_plot_ranks_individuals():
    found = reported([*"dbca"])
    assert not found.individuals["mean"].is_monotonic_increasing
    figures = found.figures()
    for axes in (figures["individuals"].axes[0], figures["chances"].axes[0]):
        assert [label.get_text() for label in axes.get_yticklabels()] == [*"dbca"]


def test_day_one_has_a_page():
    page = report(pd.DataFrame(), 2, roster=pd.DataFrame({"individual": [*"abcd"]})).to_html()
    assert "nothing to estimate from" in page
    assert "<img" not in page


@pytest.mark.slow
@pytest.mark.skipif(not CHROMIUM and not os.environ.get("CI"), reason="needs Chromium on PATH")
@pytest.mark.parametrize("n", [4, 76, 10_000])
def test_the_page_fits_a_phone(n, tmp_path):
    names = AWKWARD + [f"school {number}" for number in range(4, n)]
    # With long numbers, and with rounds enough for the column "Safe" if that is quick.
    page = reported(names, 60 if n == 4 else 3, top=5000, confidence="range").to_html()
    assert (">Safe</th>" in page) == (n == 4)
    (tmp_path / "frame.html").write_text("\ufeff" + FRAME.format(page=escape(page)), "utf8")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = [CHROMIUM, *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "frame.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, check=True, timeout=300).stdout.decode()
    assert json.loads(unescape(re.search("<body>(.*)</body>", dom, re.DOTALL)[1])) == {
        "overflow": 0,
        "cutOff": [0],
        "images": [True] * 4,
        "names": [name.replace("\x1b", "\\x1b") for name in names],
        "scripts": 0,
        "requests": 0,
    }
