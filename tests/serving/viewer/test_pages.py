"""The viewer in headless Chromium."""

import base64
import shutil
from urllib.parse import parse_qsl, quote

import pytest
from selenium.webdriver import ActionChains, Keys
from selenium.webdriver.common.actions.action_builder import ActionBuilder
from selenium.webdriver.common.by import By

from pathembed.analysis.classifiers.classifier import class_colour
from tests.serving.viewer.conftest import ODD_NAME, TISSUE, view
from tests.support.chromium import chromium
from tests.support.client import saved
from tests.support.processes import eventually, pathembed, serve
from tests.support.slides import write_tiff

_DROP = """
const transfer = new DataTransfer();
transfer.items.add(new File([Uint8Array.from(atob(arguments[0]), (each) => each.charCodeAt(0))], "query.png"));
document.body.dispatchEvent(new DragEvent("drop", {dataTransfer: transfer, bubbles: true}));
"""
_LAYER_COLOUR = """
const [x, y] = arguments;
for (const canvas of [...document.querySelectorAll("canvas.leaflet-tile")].reverse()) {
  const { left, top, width } = canvas.getBoundingClientRect(), at = [x - left, y - top].map((each) => each / width);
  if (at.every((each) => each >= 0 && each < 1))
    return [...canvas.getContext("2d").getImageData(...at.map((each) => each * canvas.width), 1, 1).data];
}
"""


class Page:
    def __init__(self, browser):
        self.browser = browser

    def __getitem__(self, selector):
        return self.until(lambda: self.browser.find_elements(By.CSS_SELECTOR, selector))[0]

    def until(self, condition):
        return eventually(condition, 40)

    def texts(self, selector):
        script = "return [...document.querySelectorAll(arguments[0])].map((each) => each.textContent)"
        return self.browser.execute_script(script, selector)

    def shows(self, selector, text):
        return self.until(lambda: text in " ".join(self.texts(selector)))

    @property
    def state(self):
        return dict(parse_qsl(self.browser.current_url.partition("#")[2]))

    def on_screen(self, x, y):
        """Of a level-0 pixel."""
        state, box = self.until(lambda: "zoom" in self.state and self.state), self["#map"].rect
        scale = 2 ** float(state["zoom"])
        return (
            round(box["x"] + box["width"] / 2 + (x - float(state["x"])) * scale),
            round(box["y"] + box["height"] / 2 + (y - float(state["y"])) * scale),
        )

    def click(self, x, y):
        (actions := ActionBuilder(self.browser, duration=0)).pointer_action.move_to_location(
            *self.on_screen(x, y)
        ).click()
        actions.perform()

    def colour(self, x, y):
        return self.browser.execute_script(_LAYER_COLOUR, *self.on_screen(x, y)) or [0] * 4

    def drop(self, data):
        self.browser.execute_script(_DROP, base64.b64encode(data).decode())

    @property
    def errors(self):
        return [each["message"] for each in self.browser.get_log("browser")]


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        running.set_window_size(1300, 900)
        yield running


@pytest.fixture
def page(browser):
    browser.get("about:blank")
    browser.get_log("browser")
    return Page(browser)


def test_from_the_cohort_to_a_click_another_slide_and_marks_that_survive(page, features, tmp_path):
    with view(features) as server:
        page.browser.get(server.url)
        page.shows("#summary", "2 slides · 48 patches · 1 failed")
        assert page.texts(".card h2") == ["a", ODD_NAME, "broken"]
        page["#filter"].send_keys("DAMAGED")
        assert page.texts(".card h2") == ["broken"]
        page["#filter"].send_keys(Keys.BACKSPACE * 7)
        page["a.card"].click()

        assert page["img.leaflet-tile-loaded"]
        whole, bar = float(page.state["zoom"]), page.texts("#scale")
        page["#zoom-in"].click()
        page.until(lambda: float(page.state["zoom"]) == pytest.approx(whole + 1, abs=0.02))
        assert page.texts("#scale") != bar and page["#overview"].is_displayed()

        page.click(500, 300)
        page.shows("#query-place", "448, 224")
        page.until(lambda: page.colour(500, 300)[3] == 255)
        assert page.colour(800, 300)[3] == 0
        assert page[".hit"].get_attribute("title") == f"{ODD_NAME}:448,672"
        page.until(lambda: page[".hit img"].get_property("naturalWidth") == 224)
        page[".hit"].click()
        page.shows("h1", ODD_NAME)
        page.until(lambda: page.colour(560, 784)[3] == 255)
        assert (page.state["x"], page.state["y"], page.state["like"]) == ("560", "784", "a:448,224")

        page["#fit"].click()
        page.until(lambda: float(page.state["zoom"]) == whole and page.state["y"] == "448")
        page["#teach-tab"].click()
        for name, x in (("<b>pink</b>", 100), ("purple", 1200)):
            page["#class-name"].send_keys(name, Keys.ENTER)
            page.click(x, 100)
            page.click(x, 700)
        page.until(lambda: page.texts("#classes .quiet") == ["2 marks"] * 2)
        sent = page.browser.current_url
        page.browser.refresh()
        page.until(lambda: page.texts("#classes .quiet") == ["2 marks"] * 2)
        page.until(lambda: page.texts("#legend .clipped") == ["<b>pink</b>", "purple"])
        assert page.browser.current_url == sent
        assert [page.colour(x, 300)[:3] for x in (300, 1000)] == [
            pytest.approx(class_colour(each), abs=10) for each in (0, 1)
        ]

        page["#save"].click()
        page.shows("#saved", "Saved as")
        assert page.errors == []
    trained = pathembed("train", features, "--annotations", features / "marks", "--out", tmp_path / "own.safetensors")
    assert (tmp_path / "own.safetensors").read_bytes() == (features / "marks/classifier.safetensors").read_bytes(), (
        trained
    )

    with view(features, "--classifier", tmp_path / "own.safetensors") as server:
        page.browser.get(f"{server.url}/view")
        page.shows(".scores", "purple")
        page["a.card"].click()
        page.shows("#legend", "purple")
        for layer, legend in (
            ("classifier-0-1", "probability"),
            ("clusters", "Cluster 7"),
            ("embedding", "like colours"),
        ):
            page.browser.get(f"{server.url}/view/a#layer={layer}")
            page.shows("#legend", legend)
            page.until(lambda: page.colour(100, 100)[3] and page.colour(100, 100) != page.colour(1200, 100))
        page.browser.get(f"{server.url}/view/a#layer=tissue")
        page.until(lambda: page[".leaflet-layer-pane img"].get_property("naturalWidth"))
        assert page.errors == []


def test_keys_choose_patches_and_shift_marks_an_area(page, features):
    with view(features) as server:
        page.browser.get(f"{server.url}/view/a#x=330&y=330&zoom=-1")
        assert page["img.leaflet-tile-loaded"]
        page["#map"].send_keys(Keys.RIGHT)
        page.until(lambda: page.state["x"] == "570")
        page["#map"].send_keys(Keys.ENTER)
        page.shows("#query-place", "448, 224")
        page["#map"].send_keys(Keys.ESCAPE)
        assert page["#invitation"].is_displayed() and "like" not in page.state

        page["#teach-tab"].click()
        page["#class-name"].send_keys("pink", Keys.ENTER)
        actions = ActionChains(page.browser, duration=0).key_down(Keys.SHIFT)
        for place, button in (((10, 10), "click_and_hold"), ((660, 440), "release")):
            actions.w3c_actions.pointer_action.move_to_location(*page.on_screen(*place))
            actions.w3c_actions.key_action.pause()
            getattr(actions, button)()
        actions.key_up(Keys.SHIFT).perform()
        page.shows("#classes", "6 marks")
        page.click(100, 100)
        page.shows("#classes", "5 marks")
        page["#map"].send_keys("e")
        page.click(300, 100)
        page.shows("#classes", "4 marks")

        page[".rename"].click()
        page["#classes > input"].send_keys("lost", Keys.ESCAPE)
        page[".rename"].click()
        page["#classes > input"].send_keys("rose 1", Keys.ENTER)
        page.shows("#classes", "rose 14 marks")
        assert page.errors == []


def test_overlapping_patches_show_their_colours_around_their_centres(page, tmp_path, model_flags):
    slide = write_tiff(tmp_path / "a.tif", TISSUE[:448, :672])
    pathembed("embed", slide, "--out", tmp_path / "out", "--overlap", "150", "--min-tissue", "0", *model_flags)
    with view(tmp_path / "out") as server:
        page.browser.get(f"{server.url}/view/a#x=330&y=220&zoom=0")
        assert page["img.leaflet-tile-loaded"]
        page.click(260, 186)
        page.shows("#query-place", "148, 74")
        page.until(lambda: page.colour(260, 186)[3] == 255)
        assert page.colour(230, 156) == page.colour(290, 216) == page.colour(260, 186) != page.colour(185, 111)


def test_the_service_asks_for_its_token_once_and_embeds_a_dropped_image(page, features, model_flags):
    with serve(*model_flags, "--features", features, PATHEMBED_TOKEN="open-sesame") as server:
        page.browser.get(f"{server.url}/view/{quote(ODD_NAME, safe='')}#layer=clusters")
        page["#token"].send_keys("wrong", Keys.ENTER)
        page.shows("#message", "did not take")
        assert [each for each in page.errors if "401" not in each] == []
        page["#token"].send_keys(Keys.BACKSPACE * 5, "open-sesame", Keys.ENTER)
        page.shows("#legend", "Cluster 1")
        assert page["img.leaflet-tile-loaded"]

        page.drop(saved(TISSUE[224:448, 896:1120]))
        page.shows("#query-name", "query.png")
        assert page[".hit"].get_attribute("title") == "a:896,224"
        page.until(lambda: page.state["layer"] == "similarity" and page.colour(100, 100)[3] == 0)
        assert page.colour(1000, 700)[3] == 255 and page.errors == []
        page.drop(b"no image")
        page.until(page["#find-problem"].is_displayed)
        assert "open-sesame" not in server.log + str(page.browser.get_cookies()) and "onerror" not in server.log


def test_an_empty_folder_a_moved_slide_and_a_damaged_file_get_plain_words(page, tmp_path, model_flags):
    (out := tmp_path / "features").mkdir()
    with view(out) as server:
        page.browser.get(server.url)
        page.until(page["#empty"].is_displayed)
        pathembed("embed", write_tiff(tmp_path / "old/a.tif", TISSUE), "--out", out, *model_flags)
        shutil.move(tmp_path / "old", tmp_path / "new")
        (out / "cut.h5").write_bytes((out / "a.h5").read_bytes()[:3000])
        page.browser.refresh()
        page.shows(".failed", "cut.h5")
        page["a.card"].click()
        page.shows("#problem", "--slides")
        page.until(lambda: page[".leaflet-thumbnail-pane img"].get_property("naturalWidth"))
        page.click(100, 100)
        page.until(lambda: page[".hit img"].get_property("naturalWidth"))
        assert page.errors == []
        page.browser.get(f"{server.url}/view/cut")
        page.shows("main", "cut.h5")
    with view(out, "--slides", tmp_path / "new") as server:
        page.browser.get(f"{server.url}/view/a")
        assert page["img.leaflet-tile-loaded"] and not page["#problem"].is_displayed()
