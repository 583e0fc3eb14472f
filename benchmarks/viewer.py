"""The viewer on a large slide in a large cohort, timed inside a real Chromium."""

import shutil
import statistics
import time
from pathlib import Path

import numpy as np
import requests
from selenium.webdriver.remote.webdriver import WebDriver

from benchmarks.rig import Rig, Server, resident_megabytes
from benchmarks.stand_ins.feature_files import corners, write_slide
from benchmarks.stand_ins.tiff_slides import write_tiff
from pathembed.pathology.deep_zoom import TILE_SIDE
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import StoreAccess
from pathembed.pathology.slides.outputs.slide_folder import claim
from pathembed.pathology.slides.tissue.patch_selection import Selection
from pathembed.pathology.slides.tissue.thumbnail import make_thumbnail
from tests.support.chromium import chromium

_SLIDES, _LARGE, _OTHER, _PATCH = 200, 317, 50, 224  # the last three: patches across a slide, and pixels across one
_KINDS, _CLICKS, _TILES = 50, 11, 600

# Each gives the milliseconds until the frame after the one in which something came true.
_UNTIL = """
const done = arguments[arguments.length - 1], $ = (selector) => document.querySelector(selector);
const until = (isTrue, began) => requestAnimationFrame(() =>
  isTrue() ? setTimeout(() => done(performance.now() - began)) : until(isTrue, began));
"""
_THUMBNAILS = _UNTIL + "until(() => $('.card img')?.naturalWidth, 0);"
_FIRST_TILE = _UNTIL + "until(() => $('img.leaflet-tile-loaded'), 0);"
_PICTURES = _UNTIL + "until(() => [...document.querySelectorAll('.hit img')].every((each) => each.complete), 0);"
_CLICK = f"""{_UNTIL}
const [clientX, clientY, changing] = arguments, began = performance.now(), before = changing.map($);
$('#map').dispatchEvent(new MouseEvent('click', {{clientX, clientY, bubbles: true}}));
until(() => changing.every((each, at) => $(each) && $(each) !== before[at]), began);
"""


def report(rig: Rig, dimensions: int) -> None:
    if not (shutil.which("chromium") and shutil.which("chromedriver")):
        print("viewer      not measured. It needs: sudo apt-get install chromium chromium-driver")
        return
    folder, random = _write_cohort(rig, dimensions), np.random.default_rng(0)
    others = f"{_SLIDES - 1} more slides of {_OTHER**2:,}"
    print(f"viewer      a slide of {_LARGE**2:,} patches and {others}, in {dimensions} dimensions")
    with chromium() as browser:
        browser.set_window_size(1440, 1000)
        browser.set_script_timeout(120)

        def clicks(*changing: str) -> str:
            """Each waits for the pictures of the one before, as a user does."""
            times = []
            for point in random.integers(250, 700, (_CLICKS, 2)).tolist():
                times.append(browser.execute_async_script(_CLICK, *point, changing))
                browser.execute_async_script(_PICTURES)
            return f"median {statistics.median(times):.0f} ms, the slowest {max(times):.0f} ms"

        with rig.viewer(folder) as server:
            browser.get(f"{server.url}/view/large")
            first = browser.execute_async_script(_FIRST_TILE) / 1000
            print(f"  the command answers in {server.seconds_to_start:.1f} s; the first tile shows {first:.2f} s later")
            print(f"  a click, while the folder's index is first made: {clicks('.ramp', '.hit')}")
            while "The search index holds" not in server.log.read_text():
                time.sleep(0.1)
            print(f"  a click, until the slide is lit and the gallery listed: {clicks('.ramp', '.hit')}")
            _teach(browser, server)
            print(f"  a mark, until the heatmap has followed: {clicks('#legend .bars')}")
            browser.get(f"{server.url}/view")
            print(f"  the cohort's first thumbnail: {browser.execute_async_script(_THUMBNAILS) / 1000:.2f} s")
            browser.get("about:blank")
            _pan(server, random)


def _teach(browser: WebDriver, server: Server) -> None:
    for label, first in (("one", 0), ("other", 50_000)):
        marks = {"rows": list(range(first, first + 100)), "label": label}
        requests.post(f"{server.url}/viewer/marks?slide=large", json=marks, timeout=60).raise_for_status()
    browser.get(f"{server.url}/view/large#tool=teach&layer=taught")
    browser.execute_async_script(_UNTIL + "until(() => $('#legend .bars') && $('#classes label'), 0);")


def _pan(server: Server, random: np.random.Generator) -> None:
    """Tiles from all over the slide, at every zoom at which it is larger than a screen."""
    times, megabytes = [], []
    for _ in range(3):
        for halvings in random.integers(6, size=_TILES).tolist():
            column, row = random.integers(_LARGE * _PATCH // (TILE_SIDE << halvings), size=2)
            url, began = f"{server.url}/viewer/tiles/{halvings}/{column}/{row}?slide=large", time.perf_counter()
            requests.get(url, timeout=60).raise_for_status()
            times.append(1000 * (time.perf_counter() - began))
        megabytes.append(f"{resident_megabytes(server.process):.0f}")
    spread = f"median {statistics.median(times):.0f} ms, 95% within {np.percentile(times, 95):.0f} ms"
    print(f"  a tile of {TILE_SIDE} pixels: {spread}; memory after each {_TILES}: {', '.join(megabytes)} MB")


def _write_cohort(rig: Rig, dimensions: int) -> Path:
    """As `embed` leaves it, but with vectors that are random mixtures of a few."""
    (out := rig.folder / "viewed").mkdir()
    random = np.random.default_rng(0)
    kinds = random.standard_normal((_KINDS, dimensions), np.float32)
    for across, names in ((_LARGE, ["large"]), (_OTHER, [f"slide-{each}" for each in range(1, _SLIDES)])):
        path = write_tiff(rig.folder / f"viewed-{across}.tif", across * _PATCH, 0.5, (1, 4, 16, 64))
        coords = corners(across**2, across, _PATCH)
        with Opener(StoreAccess()) as opener, opener.open(reference := find_slides([str(path)], opener)[0]) as slide:
            thumbnail, fingerprint = make_thumbnail(slide, _PATCH), opener.fingerprint(reference)
        everywhere = np.ones(thumbnail.pixels.shape[:2], bool)
        for name in names:
            with claim(out, name, name, fingerprint) as state:
                state.note_source(str(path), 0)
                state.keep_overview(Selection(coords, thumbnail, everywhere, ~everywhere))
            vectors = random.dirichlet(np.full(_KINDS, 0.05), len(coords)).astype(np.float32) @ kinds
            write_slide(out / f"{name}.h5", vectors, across, _PATCH)
    return out
