"""Each limit, at its value and one past it. A refusal names its setting."""

import gzip
import json
import zlib

import numpy as np
import pytest
import requests
from werkzeug import Response

from tests.support.client import Client, asking, expected, head, in_store, inlined, read_reply, saved
from tests.support.dicom import TISSUE, slide
from tests.support.processes import serve

LIMITS = {
    "body-bytes": 3_000_000,
    "json-depth": 9,
    "json-values": 500,
    "instances": 5,
    "patches": 12,
    "image-pixels": 700 * 520,
    "resized-side": 800,
    "request-pixels": 3 * 700 * 520,
    "source-pixels": 12 * 200 * 160,
    "frame-bytes": 200 * 160 * 3,
    "metadata-bytes": 50_000,
}
CORNER = [(0, 0)]


@pytest.fixture(scope="module")
def server(model_flags, bucket):
    flags = [word for name, value in LIMITS.items() for word in (f"--max-{name}", value)]
    with serve(*model_flags, *flags, STORAGE_EMULATOR_HOST=bucket.url) as running:
        yield running


@pytest.fixture(scope="module")
def client(server):
    return Client(server.url)


@pytest.fixture(scope="module")
def hasty(model_flags):
    with serve(*model_flags, "--store-timeout", 2, "--request-timeout", 3) as running:
        yield running


def post(server, data, **headers):
    return requests.post(f"{server.url}/predict", data=data, headers=headers, timeout=120)


def assert_refused(reply, status, setting):
    assert reply.status_code == status
    assert setting in reply.json()["error"]["description"]


@pytest.mark.parametrize("encoding", ["identity", "gzip", "deflate"])
@pytest.mark.parametrize("is_chunked", [False, True])
def test_body_size(server, encoding, is_chunked):
    def send(size):
        text = b'{"instances": []}'.ljust(size)
        data = {"identity": bytes, "gzip": gzip.compress, "deflate": zlib.compress}[encoding](text)
        return post(server, iter([data[:100], data[100:]]) if is_chunked else data, **{"Content-Encoding": encoding})

    assert send(LIMITS["body-bytes"]).status_code == 200
    assert_refused(send(LIMITS["body-bytes"] + 1), 413, "--max-body-bytes")


def test_a_body_that_says_it_is_too_large_is_refused_before_it_is_sent(server):
    with server.connect(head(10**12)) as connection:
        assert read_reply(connection)[0] == 413


def test_a_client_that_sends_far_too_much_before_reading_still_hears_why(server):
    assert_refused(post(server, bytes(100_000_000)), 413, "--max-body-bytes")


def test_a_refusal_that_leaves_the_body_unread_says_that_the_connection_ends(server):
    with requests.Session() as session:
        for size, status, connection in [(3_000_001, 413, "close"), (99, 200, "keep-alive")] * 5:
            reply = session.post(f"{server.url}/predict", data=b'{"instances": []}'.ljust(size), timeout=60)
            assert (reply.status_code, reply.headers["Connection"]) == (status, connection)


def test_compressed_bodies_joined_or_cut_off(server):
    joined = gzip.compress(b'{"instances"') + gzip.compress(b": []}")
    assert post(server, joined, **{"Content-Encoding": "gzip"}).status_code == 200
    assert_refused(post(server, joined[:-5], **{"Content-Encoding": "gzip"}), 400, "cut off")
    assert_refused(post(server, joined), 400, "Content-Encoding: gzip")


def test_the_size_of_a_cloud_storage_image(client, bucket):
    def stored(size):
        return {"image_file_uri": bucket.put(f"{size}.png", saved(TISSUE).ljust(size, b"\0"))}

    assert np.array_equal(client.pixels(stored(LIMITS["body-bytes"])), expected())
    assert "--max-body-bytes" in client.refusal(stored(LIMITS["body-bytes"] + 1))[1]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_json_depth(server, encoding):
    def nested(depth):
        return f'{{"instances": [], "text": "[[[\\"[[[[[[[[[", "deep": {"[" * (depth - 1)}{"]" * (depth - 1)}}}'

    assert post(server, nested(9).encode(encoding)).status_code == 200
    assert_refused(post(server, nested(10).encode(encoding)), 400, "--max-json-depth")


def test_json_values(server):
    assert post(server, json.dumps({"instances": [1], "more": [0] * 496})).status_code == 200
    assert_refused(post(server, json.dumps({"instances": [1], "more": [0] * 497})), 413, "--max-json-values")


def test_instances(client):
    assert len(client.reply(*[{}] * 5)["predictions"]) == 5
    assert_refused(client.post(*[{}] * 6), 400, "--max-instances")


def test_patches(client):
    assert len(client.pixels(inlined(), CORNER * 12)) == 12
    assert "--max-patches" in client.refusal(inlined(), CORNER * 13)[1]


def test_pixels_in_an_image_and_in_a_frame(client, archive):
    assert np.array_equal(client.pixels(inlined()), expected())
    assert "--max-image-pixels" in client.refusal(inlined(saved(np.zeros((520, 701, 3), np.uint8))))[1]
    level = slide(tile=(701, 520))
    assert "--max-image-pixels" in client.refusal(in_store(archive.add(level), level), CORNER)[1]
    assert not archive.frame_lists


def test_an_images_side_after_resizing(client):
    assert len(client.pixels(inlined(), CORNER, image_dimensions={"width_px": 800, "height_px": 300})) == 1
    refusal = client.refusal(inlined(), CORNER, image_dimensions={"width_px": 801, "height_px": 300})
    assert "--max-resized-side" in refusal[1]


def test_pixels_in_a_request(client):
    def errors(height):
        resized = asking(inlined(), CORNER, image_dimensions={"width_px": 700, "height_px": height})
        predictions = client.reply(asking(inlined(), CORNER), resized)["predictions"]
        return [each["error"]["description"] for each in predictions if "error" in each]

    assert errors(520) == []
    (description,) = errors(521)
    assert "--max-request-pixels" in description


def test_source_pixels_count_what_is_read_before_resizing(client, archive):
    level = slide(np.tile(TISSUE, (2, 1, 1)))

    def shrunk(height):  # a patch then lies on 4 x 3 frames, and with a row more on 4 x 4
        return client.predict(in_store(url, level), CORNER, image_dimensions={"width_px": 224, "height_px": height})

    url = archive.add(level)
    assert "--max-source-pixels" in shrunk(484)["error"]["description"]
    assert not archive.frame_lists
    assert "result" in shrunk(485)


def test_tiny_frames_cost_by_their_number(client, archive):
    level = slide(TISSUE[:224, :224], tile=(8, 8))
    assert "--max-source-pixels" in client.refusal(in_store(archive.add(level), level), CORNER)[1]


def test_the_size_of_a_frame(client, archive):
    source = in_store(archive.add(level := slide()), level)
    assert np.array_equal(client.pixels(source, CORNER), expected(origins=CORNER))
    frames = archive.frames[level.SOPInstanceUID]
    for excess in (1, 1_000_000):
        frames[0] += bytes(excess)
        assert "--max-frame-bytes" in client.refusal(source, CORNER)[1]


@pytest.mark.parametrize("encoding", ["identity", "gzip"])
def test_the_size_of_metadata(client, archive, encoding):
    def predict(size):
        text = json.dumps([archive.document(level := slide())]).encode().ljust(size)
        reply = Response(gzip.compress(text) if encoding == "gzip" else text, headers={"Content-Encoding": encoding})
        archive.intercept = lambda request: request.path.endswith("/metadata") and reply
        return client.predict(in_store(archive.add(level), level), CORNER)

    assert "result" in predict(50_000)
    assert "--max-metadata-bytes" in predict(50_001)["error"]["description"]


def test_the_time_for_a_stores_reply(hasty, archive):
    source = in_store(archive.add(level := slide()), level)
    with archive.stalled():
        assert "--store-timeout" in Client(hasty.url).refusal(source)[1]
    assert np.array_equal(Client(hasty.url).pixels(source), expected())


def test_the_time_for_a_request(hasty, archive):
    source = in_store(archive.add(level := slide()), level)
    instances = [asking(source | {"bearer_token": f"t{n}"}, CORNER) for n in range(40)]
    with archive.stalled():
        assert_refused(Client(hasty.url).post(*instances), 504, "--request-timeout")
    assert "result" in Client(hasty.url).reply(instances[0])["predictions"][0]


def test_the_time_for_a_head_and_a_body(hasty):
    with hasty.connect() as silent, hasty.connect(b"POST /pre") as in_head, hasty.connect(head(99) + b"{") as in_body:
        status, reply = read_reply(in_body)
        assert status == 408
        assert "--request-timeout" in reply["error"]["description"]
        assert silent.recv(1) == in_head.recv(1) == b""
