"""What the viewer serves, to whom, and what it stores."""

import base64
import io
import json
import shutil
from concurrent.futures import ThreadPoolExecutor

import cv2
import h5py
import numpy as np
import pytest
import requests
from PIL import Image
from werkzeug import Response

from pathembed.analysis.classifiers.classifier_file import load_classifier
from tests.serving.viewer.conftest import ODD_NAME, TISSUE, view
from tests.support import dicom, slide_files
from tests.support.client import saved
from tests.support.processes import pathembed, serve
from tests.support.slides import pyramid, read_h5, write_tiff


def ask(server, path, slide="a", body=None, method=None, **options):
    url, params = f"{server.url}/viewer/{path}", {"slide": slide} | options.pop("params", {})
    return requests.request(
        method or ("POST" if body else "GET"), url, params=params, json=body, timeout=120, **options
    )


def assert_shows(reply, pixels, within=6):
    assert reply.status_code == 200, reply.text
    shown = np.asarray(Image.open(io.BytesIO(reply.content)))
    assert shown.shape == pixels.shape and np.abs(shown.astype(int) - pixels).mean() < within


def colours(server, layer, slide):
    """[rows, columns, 4]."""
    corners = np.frombuffer(base64.b64decode(ask(server, "slide", slide).json()["corners"]), "<f4").reshape(-1, 2)
    found = np.frombuffer(base64.b64decode(ask(server, f"layers/{layer}", slide).json()["colours"]), np.uint8)
    return found.reshape(-1, 4)[np.lexsort(corners.T)].reshape(4, 6, 4).astype(int)


def marked(server, slide="a"):
    return {each["name"]: each["rows"] for each in ask(server, "marks", slide).json()["classes"]}


def test_each_kind_of_slide_shows_its_own_pixels_and_no_label(tmp_path, archive, model_flags):
    (slides := tmp_path / "slides").mkdir()
    pixels, out, archive.token = dicom.TISSUE, tmp_path / "out", "store-secret"
    (slides / "picture.png").write_bytes(saved(pixels))
    write_tiff(slides / "tiff.tif", pixels)
    slide_files.write_zarr(slides / "zarr.zarr", pixels)
    slide_files.write_czi(slides / "czi.czi", (pixels, {"location": (-900, 77)}))
    slide_files.write_pages(slides / "macro.tif", pixels, (255 - slide_files.half(pixels), {"subfiletype": 9}))
    slide_files.write_zip(slides / "zip.zip", {"inner/zipped.png": saved(pixels)})
    dicom.write(slides / "case (series 2)/lone.dcm", dicom.slide(pixels))
    for number, each in enumerate([*pyramid(pixels), *pyramid(pixels)]):
        dicom.write(slides / f"mixed/{number}.dcm", each)
    url = archive.add(*pyramid(pixels))  # its label is wider than the tissue
    store = {"PATHEMBED_STORE_TOKEN": archive.token}
    study = archive.add(dicom.photograph(pixels)).partition("/series/")[0]
    done = pathembed("embed", slides, url, study, "--out", out, "--default-mpp", "0.5", *model_flags, **store)
    assert "11 done" in done.stdout, done.stdout
    with view(out, **store) as server:
        names = [each["name"] for each in ask(server, "cohort").json()["slides"]]
        for name in names:
            assert_shows(ask(server, "tiles/0/1/0", name), pixels[:512, 512:])
            assert_shows(ask(server, "tiles/1/0/0", name), slide_files.half(pixels))
            assert_shows(ask(server, "patches/0", name), pixels[:224, :224])
            assert ask(server, "tiles/2/0/0", name).status_code == 404

        names = [url.rpartition("/")[2]]
        archive.intercept = lambda request: Response(f"busy {request.headers['Authorization']}", 503)
        assert ask(server, "tiles/0/0/0", names[0]).status_code == 409
        said = ask(server, "pixels", names[0], params={"halvings": 0}).json()["problem"]
        assert "503" in said and archive.token not in said + ask(server, "slide", names[0]).text
        assert ask(server, "thumbnails/small", names[0]).ok
        archive.intercept = lambda request: None
        assert ask(server, "tiles/0/0/0", names[0]).ok


def test_only_the_folders_slides_are_served_and_only_to_its_own_pages(features, embedded):
    with view(features) as server:
        for name in ("../slides/a.tif", str(embedded / "slides/a.tif"), "a.h5", "broken", ""):
            assert ask(server, "tiles/0/0/0", name).status_code == 404
        for name in ("slide.html", "__init__.py", "..%2Froutes.py"):
            assert ask(server, f"files/{name}").status_code == 404
        assert ask(server, "tiles/0/0/0", params={"version": "older"}).status_code == 409
        assert ask(server, "tiles/0/0/0").headers["Cross-Origin-Resource-Policy"] == "same-origin"
        rebound, foreign = {"Host": "evil.example", "Accept-Language": "en"}, {"Origin": "http://evil.example"}
        assert ask(server, "cohort", headers=rebound).status_code == 403
        assert ask(server, "marks", body={"rows": [0], "label": "x"}, headers=foreign).status_code == 403
        for rows, label in (([24], "x"), ([-1], "x"), ([0], " "), ([0], "x" * 61), ([0], "a\0"), ([0], "Ignore*")):
            assert ask(server, "marks", body={"rows": rows, "label": label}).status_code in (400, 409)
        assert "gives no label" in ask(server, "classes", body={"name": "Region*"}).json()["detail"]
        assert ask(server, "nearest", body={"vector": [1, 0]}).status_code == 400
        assert marked(server) == {}


def test_a_session_opens_the_viewer_and_nothing_else(features, model_flags):
    with serve(*model_flags, "--features", features, PATHEMBED_TOKEN="secret") as server:
        for path in ("view", "view/a", "view/none", "viewer/cohort", "viewer/tiles/0/0/0?slide=a", "viewer/classifier"):
            assert requests.get(f"{server.url}/{path}", timeout=60).status_code == 401
        cookies = ask(server, "session", method="POST", headers={"Authorization": "Bearer secret"}).cookies.get_dict()
        assert ask(server, "tiles/0/0/0", cookies=cookies).ok
        assert ask(server, "session", method="POST", cookies=cookies).status_code == 401
        assert requests.get(f"{server.url}/results/studies", cookies=cookies, timeout=60).status_code == 401
        prolonged = {name: f"9{value}" for name, value in cookies.items()}
        assert ask(server, "tiles/0/0/0", cookies=prolonged).status_code == 401


def test_like_patches_have_like_colours_in_every_slide(features):
    with view(features) as server:
        for layer in ("embedding", "clusters"):
            first, second = (colours(server, layer, each) for each in ("a", ODD_NAME))
            assert np.abs(np.roll(first, 2, axis=0) - second).max() <= 1 and len(np.unique(first[..., 0])) > 3


def test_a_dropped_image_is_embedded_by_the_model_of_the_features(features):
    with view(features) as server:
        image = base64.b64encode(saved(TISSUE[:224, 224:448])).decode()
        query = ask(server, "image", body={"image": image}).json()["query"]
        best = ask(server, "nearest", body=query).json()["hits"][0]
        assert (best["slide"], best["place"], best["similarity"]) == ("a", "224,0", pytest.approx(1, abs=1e-5))
        query["made_by"]["model_sha256"] = "0" * 64  # as from a tab that showed another cohort at this address
        for route in ("nearest", "layers/similarity"):
            assert "The encoders differ" in ask(server, route, body=query).json()["detail"]


def test_marks_of_two_servers_at_once_survive_a_crash_beside_qupaths_regions(features):
    ring = [[0, 672], [448, 672], [448, 896], [0, 896], [0, 672]]
    drawn = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}}
    drawn["properties"] = {"objectType": "annotation", "classification": {"name": "Drawn"}}
    (features / "marks").mkdir()
    (path := features / "marks/a.geojson").write_text(json.dumps([drawn]), "utf-8-sig")
    with view(features) as one, view(features) as other, ThreadPoolExecutor(6) as pool:
        changes = [
            ((one, other)[row % 2], {"rows": [row], "label": ("Odd", "even")[row % 2 == 0]}) for row in range(12)
        ]
        assert all(pool.map(lambda each: ask(each[0], "marks", body=each[1]).ok, changes))
        ask(one, "marks", body={"rows": [0], "label": " odd"})
        ask(other, "marks", body={"rows": [2], "label": None})
        assert ask(one, "classes", body={"name": "even"}, method="DELETE").status_code == 409
        one.kill()
        assert marked(other) == {"Odd": [0, 1, 3, 5, 7, 9, 11], "even": [4, 6, 8, 10], "Drawn": [18, 19]}
        assert drawn in json.loads(path.read_text())["features"]

        path.write_text(damaged := path.read_text()[:200])
        assert "a.geojson" in ask(other, "marks", body={"rows": [0], "label": "even"}).json()["detail"]
        assert path.read_text() == damaged and ask(other, "marks").json()["problems"]


def test_the_eraser_takes_marks_of_any_size_and_no_square_that_was_drawn_in_qupath(features):
    def square(left, side, name, **more):
        ring = [[left, 0], [left + side, 0], [left + side, side], [left, side], [left, 0]]
        shape = {"type": "Feature", "geometry": {"type": "Polygon", "coordinates": [ring]}}
        return shape | {"properties": {"objectType": "annotation", "classification": {"name": name}}} | more

    kept = [square(0, 448, "Drawn", id="1"), square(0, 896, "Region*")]
    marks = [square(448, 224, "Exported again", id="2"), square(672, 256, "Of another patch size")]
    (features / "marks").mkdir()
    (path := features / "marks/a.geojson").write_text(json.dumps(kept + marks))
    with view(features) as server:
        assert ask(server, "marks", body={"rows": [2, 3], "label": None}).json()["problems"] == []
        assert "only there" in ask(server, "marks", body={"rows": [0], "label": None}).json()["problems"][0]
        assert json.loads(path.read_text())["features"] == kept


def test_a_class_is_renamed_in_all_slides_or_in_none_and_keeps_its_colour_in_the_classifier(features):
    def rename(name, new_name):
        return ask(server, "classes", body={"name": name, "new_name": new_name}, method="PATCH")

    with view(features) as server:
        ask(server, "marks", body={"rows": [0], "label": "tumor"})
        ask(server, "classes", body={"name": "unused"})
        for slide in ("a", ODD_NAME):
            for row, label in enumerate(("tumor", "stroma")):
                ask(server, "marks", slide, body={"rows": [row], "label": label})
        assert [rename("tumor", each).status_code for each in ("STROMA", " ", "Region*")] == [409] * 3
        whole = (path := features / f"marks/{ODD_NAME}.geojson").read_text()
        path.write_text(whole[:100])
        assert not rename("tumor", "tumour").ok and marked(server)["tumor"] == [0]
        path.write_text(whole)
        assert rename("tumor", "Tumor").ok and rename("Tumor", " tumour").json()["named"] == "tumour"
        assert list(marked(server, ODD_NAME).items()) == [("tumour", [0]), ("unused", []), ("stroma", [1])]

        assert ask(server, "classifier", method="POST").ok
        assert load_classifier(features / "marks/classifier.safetensors").classes == ("tumour", "stroma")
        assert list(marked(server)) == ["tumour", "stroma", "unused"]


def test_features_that_do_not_state_the_slides_size_take_the_thumbnails_while_it_is_away(tmp_path, model_flags):
    path = dicom.write(tmp_path / "a.dcm", dicom.slide())
    pathembed("embed", path, "--out", tmp_path / "out", "--format", "dicom", *model_flags)
    path.unlink()
    with view(tmp_path / "out") as server:
        assert ask(server, "slide").json()["size"] == [700, 520]


def test_other_toolkits_features_are_not_laid_on_a_picture_that_only_has_their_name(embedded, tmp_path):
    (slides := tmp_path / "slides").mkdir()
    (out := tmp_path / "out").mkdir()
    shutil.copy(embedded / "slides/a.tif", slides)
    for name, pixels in {"label": TISSUE[:400, :600], "unscaled": TISSUE}.items():
        (slides / f"{name}.png").write_bytes(saved(pixels))
    vectors, coords = read_h5(embedded / "features/a.h5")
    for name in ("a", "label", "unscaled"):
        with h5py.File(out / f"{name}.h5", "w") as file:
            file.update(feats=vectors, coords=coords / 2)
            file.attrs.update(unit="um", tile_size_um=112, tile_size_px=224)
            file.attrs.update({"slide_mpp": 0.5} if name == "label" else {})
    with view(out, "--slides", slides) as server:
        assert_shows(ask(server, "patches/7"), TISSUE[224:448, 224:448])
        for name, cause in {"label": "not their slide", "unscaled": "no scale"}.items():
            assert cause in ask(server, "pixels", name).json()["problem"]
            assert not any(ask(server, each, name).ok for each in ("tiles/0/0/0", "thumbnails/small", "patches/0"))


def test_a_folder_of_the_first_release_opens_and_says_why_it_cannot_be_marked(features):
    for record in features.glob(".pathembed/*/record.json"):
        record.with_name("overview").unlink()
        record.write_text(json.dumps({k: v for k, v in json.loads(record.read_text()).items() if k != "location"}))
    (features / "marks").write_text("")  # permissions would not stop root
    with view(features) as server:
        slide = ask(server, "slide").json()
        assert slide["thumbnailExtent"] == [1344, 896] and not slide["hasMasks"]
        assert ask(server, "thumbnails/large").ok
        assert_shows(ask(server, "tiles/0/0/0"), TISSUE[:512, :512])
        assert "Marks cannot be saved" in ask(server, "marks", body={"rows": [0], "label": "x"}).json()["detail"]


def test_slides_of_two_encoders_show_but_are_never_compared(features):
    with h5py.File(shutil.copy(features / "a.h5", features / "other.h5"), "r+") as file:
        file.attrs["model_sha256"] = "f" * 64
    with view(features) as server:
        assert "encoders differ" in ask(server, "cohort").json()["problem"] and ask(server, "tiles/0/0/0").ok
        for row, label in enumerate("xy"):
            ask(server, "marks", body={"rows": [row], "label": label})
        refusals = ask(server, "layers/clusters"), ask(server, "layers/taught", "other")
        for reply in (*refusals, ask(server, "nearest", body={"slide": "a", "place": "0,0"})):
            assert "encoders differ" in reply.json()["detail"]


def test_a_slide_without_a_pyramid_gets_its_coarsest_tiles_from_the_thumbnail(tmp_path, model_flags):
    path = write_tiff(tmp_path / "a.tif", pixels := np.tile(TISSUE[:224], (1, 4, 1)))
    pathembed("embed", path, "--out", tmp_path / "out", *model_flags)
    with view(tmp_path / "out") as server:
        assert ask(server, "pixels").json() == {}
        with path.open("r+b") as file:
            file.seek(path.stat().st_size // 2)
            file.write(bytes(200_000))
        assert_shows(ask(server, "tiles/4/0/0"), cv2.resize(pixels, (336, 14), interpolation=cv2.INTER_AREA))
        assert ask(server, "tiles/2/1/0").status_code == 409
