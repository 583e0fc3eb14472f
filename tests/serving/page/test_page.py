"""The page at /, in headless Chromium."""

import base64
import json
import subprocess

import numpy as np
import pytest
from selenium.webdriver.common.by import By

from tests.support.chromium import chromium
from tests.support.client import expected, saved, vectors_in
from tests.support.dicom import TISSUE
from tests.support.networks import as_levels
from tests.support.processes import eventually, serve

_DROP = """
const transfer = new DataTransfer();
transfer.items.add(new File([Uint8Array.from(atob(arguments[0]), (each) => each.charCodeAt(0))], arguments[1]));
document.getElementById("drop").dispatchEvent(new DragEvent("drop", {dataTransfer: transfer, bubbles: true}));
"""
_COLOUR_AT = "return [...document.getElementById('colours').getContext('2d').getImageData(...arguments, 1, 1).data]"


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def text_of(browser, name):
    return browser.execute_script("return document.getElementById(arguments[0])?.innerText ?? ''", name)


def drop(browser, data, name="tissue.png"):
    browser.execute_script(_DROP, base64.b64encode(data).decode(), name)


def test_a_dropped_image_shows_like_patches_in_like_colours(browser, server):
    browser.get(server.url)
    assert (text_of(browser, "state"), text_of(browser, "model")) == ("Ready", "sampler")
    tissue, glass = TISSUE[:224, :224], np.full((224, 224, 3), 245, np.uint8)
    drop(browser, saved(np.hstack([tissue, glass, tissue, tissue // 2])))
    eventually(lambda: text_of(browser, "message").startswith("4 patches."))
    assert browser.find_element(By.ID, "colours").is_displayed()
    colours = np.array([browser.execute_script(_COLOUR_AT, x, 100) for x in range(100, 896, 224)])
    distances = np.abs(colours - colours[0]).max(axis=1)
    assert distances[2] < 10 < 80 < min(distances[1], distances[3])
    assert browser.get_log("browser") == []


def test_what_cannot_be_shown_says_why_as_text(browser, server):
    browser.get(server.url)
    drop(browser, b"junk", "<b>notes</b>.txt")
    eventually(lambda: text_of(browser, "message") == "This browser cannot open <b>notes</b>.txt.")
    drop(browser, saved(TISSUE[:100]))
    eventually(lambda: "smaller than a patch" in text_of(browser, "message"))
    assert not browser.find_element(By.ID, "result").is_displayed()


def test_the_page_asks_for_the_token_and_its_curl_example_runs(browser, model_flags, tmp_path):
    (image := tmp_path / "tissue.png").write_bytes(saved(TISSUE))
    with serve(*model_flags, ready="/health/live", PATHEMBED_TOKEN="secret") as server:
        browser.get(server.url)
        assert not text_of(browser, "state")
        browser.find_element(By.ID, "token").send_keys("wrong\n")
        eventually(lambda: "not the service's token" in text_of(browser, "message"))
        browser.find_element(By.ID, "token").clear()
        browser.find_element(By.ID, "token").send_keys("secret\n")
        eventually(lambda: text_of(browser, "state") == "Ready")
        browser.find_element(By.ID, "file").send_keys(str(image))
        eventually(lambda: text_of(browser, "message").startswith("6 patches."))
        command = f"TOKEN=secret\n{text_of(browser, 'curl')}"
        reply = json.loads(subprocess.run(["sh", "-c", command], cwd=tmp_path, capture_output=True, check=True).stdout)
    assert np.array_equal(as_levels(vectors_in(reply["predictions"][0])), expected(origins=[(0, 0)]))
