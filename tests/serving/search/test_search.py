"""POST /search."""

import base64
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import requests

import pathembed
from tests.support.client import asking, in_store, saved
from tests.support.dicom import slide
from tests.support.processes import eventually, serve
from tests.support.slides import SECTION, write_tiff
from tests.support.vectors import slide_file

PATCH = SECTION[224:448, 448:672]
IMAGE = base64.b64encode(saved(PATCH)).decode()


@pytest.fixture(scope="module")
def out(tmp_path_factory, sampler):
    folder = tmp_path_factory.mktemp("cohort")
    for name, pixels in (("a:1", SECTION), ("b", SECTION[::-1])):
        path = write_tiff(folder / f"{name[0]}.tif", pixels[:672, :896])
        pathembed.embed_slide(path, folder / "out", model=sampler, precision="float32", all_patches=True)
        (folder / f"out/{name[0]}.h5").rename(folder / f"out/{name}.h5")
    return folder / "out"


@pytest.fixture(scope="module")
def searching(model_flags, out):
    limits = "--max-body-bytes", 500_000, "--max-requests", 2
    with serve(*model_flags, "--features", out, *limits, PATHEMBED_TOKEN="secret") as running:
        yield running


@pytest.fixture
def ask(searching):
    def post(body, **headers):
        headers = {"Authorization": "Bearer secret"} | headers
        return requests.post(f"{searching.url}/search", json=body, headers=headers, timeout=60)

    return post


def test_it_answers_as_python_does(ask, out, sampler):
    hits = ask({"like": "a:1:500,300", "top": 4, "otherSlides": True}).json()
    assert len(hits) == 4 and hits == pathembed.search(out, like="a:1:500,300", top=4, other_slides=True)
    assert ask({"like": hits[2], "image": None, "top": 1.0}).json() == [hits[2] | {"similarity": 1}]
    reply = ask({"image": IMAGE})
    assert reply.json() == pathembed.search(out, image=PATCH, model=sampler, precision="float32")
    assert reply.json()[0] == {"slide": "a:1", "x": 448, "y": 224, "similarity": 1}
    assert "scale is not known" in reply.headers["Warning"]


def test_it_notices_files_that_come_and_go(ask, out):
    (out / "c.h5").write_bytes((out / "b.h5").read_bytes())
    assert [each["slide"] for each in ask({"like": "c:448,448", "top": 2}).json()] == ["b", "c"]
    (out / "c.h5").write_bytes(b"damaged")
    assert "left out" in ask({"like": "b:0,0"}).headers["Warning"]
    slide_file(out / "c.h5", np.ones((3, 432)))
    reply = ask({"like": "b:0,0"})
    assert reply.status_code == 409 and "sampler" in reply.text and "seeded" in reply.text
    slide_file(out / "c.h5", np.ones((3, 432)), model=None, model_sha256=None)
    assert "c.h5 is not known, so it cannot be checked" in ask({"like": "b:0,0"}).headers["Warning"]
    (out / "c.h5").unlink()
    assert ask({"like": "c:0,0"}).status_code == 404


@pytest.mark.parametrize(
    ("body", "status", "message"),
    [
        ([], 400, "JSON object"),
        ({}, 400, "one query"),
        ({"like": "b:0,0", "topK": 3}, 400, "topK: There is no such field"),
        ({"like": "b:0,0", "top": 1001}, 400, "top:"),
        ({"like": {"slide": "b"}}, 400, "like:"),
        ({"like": "b:9000,0"}, 404, "nearest patch"),
        ({"like": "../b:0,0"}, 404, "no slide named"),
        ({"image": "/data/a.png"}, 400, "base64"),
        ({"image": IMAGE[:4000]}, 400, "cut off"),
        ({"image": IMAGE * 5}, 413, "--max-body-bytes"),
    ],
)
def test_a_bad_request_is_explained(ask, body, status, message):
    reply = ask(body)
    assert reply.status_code == status and message in reply.json()["detail"]


def test_the_token_and_the_browser_rules_apply(ask):
    assert ask({"like": "b:0,0"}, Authorization="").status_code == 401
    assert ask({"like": "b:0,0"}, Origin="https://elsewhere.example").status_code == 403


def test_a_full_queue_answers_429(ask, searching, archive):
    body, token = (
        {"instances": [asking(in_store(archive.add(level := slide()), level))]},
        {"Authorization": "Bearer secret"},
    )
    with ThreadPoolExecutor(2) as pool, archive.stalled():
        for _ in range(2):
            pool.submit(requests.post, f"{searching.url}/predict", json=body, headers=token, timeout=60)
        eventually(
            lambda: (
                "pathembed_queue_requests 2" in requests.get(f"{searching.url}/metrics", headers=token, timeout=60).text
            )
        )
        reply = ask({"like": "b:0,0"})
    assert (reply.status_code, reply.headers["Retry-After"]) == (429, "2")
    assert "--max-requests" in reply.json()["detail"]
    eventually(lambda: ask({"like": "b:0,0"}).ok)


def test_it_is_described_and_counted(ask, searching):
    import schemathesis

    def get(path):
        return requests.get(searching.url + path, headers={"Authorization": "Bearer secret"}, timeout=60)

    operation = schemathesis.openapi.from_dict(get("/openapi.json").json())["/search"]["POST"]
    assert all(operation.is_valid_response(ask(each)) for each in ({"like": "b:0,0"}, {"like": "z:0,0"}, {}))
    eventually(lambda: 'requests_total{route="search.nearest",status="200"}' in get("/metrics").text)
    assert 'stage="search"' in get("/metrics").text


def test_without_features_there_is_no_such_route(server):
    assert requests.post(f"{server.url}/search", json={"like": "b:0,0"}, timeout=60).status_code == 404
    assert "/search" not in requests.get(f"{server.url}/openapi.json", timeout=60).json()["paths"]
