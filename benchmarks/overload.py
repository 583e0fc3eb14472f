"""Memory, and how quickly health answers, under loads that are far too much. The settings are the defaults."""

import base64
import contextlib
import io
import socket
import time
from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor

import orjson
import requests
from PIL import Image

from benchmarks.health import timing_health
from benchmarks.rig import Rig, Server, added_megabytes
from benchmarks.stand_ins.store import dicom_path, series_url


def _png(side: int, profile: bytes | None = None) -> bytes:
    file = io.BytesIO()
    Image.new("RGB", (side, side), "pink").save(file, "PNG", icc_profile=profile)
    return file.getvalue()


def _body(patches: int, **source: object) -> bytes:
    places = [{"x_origin": n % 20 * 224, "y_origin": n // 20 * 224} for n in range(patches)]
    return orjson.dumps({"instances": [{"patch_coordinates": places, **source}]})


def _inlined(data: bytes, patches: int = 1) -> bytes:
    return _body(patches, raw_image_bytes=base64.b64encode(data).decode())


def _together(count: int, body: bytes) -> Callable[[Server], Counter[int]]:
    def load(server: Server) -> Counter[int]:
        def post(_: int) -> int:
            return requests.post(f"{server.url}/predict", data=body, timeout=900).status_code

        with ThreadPoolExecutor(count) as pool:
            return Counter(pool.map(post, range(count)))

    return load


def _dripping(server: Server) -> Counter[int]:
    starts = [b"", b"GET /health HTTP/1.1\r\nX: ", b"POST /predict HTTP/1.1\r\nHost: x\r\nContent-Length: 999\r\n\r\n"]
    with contextlib.ExitStack() as stack:
        connections = [stack.enter_context(socket.create_connection(server.address)) for _ in range(900)]
        for turn in range(10):
            for index, connection in enumerate(connections):
                with contextlib.suppress(OSError):
                    connection.sendall(b"a" if turn else starts[index % 3])
            time.sleep(1)
    return Counter()


def report(rig: Rig) -> None:
    path = dicom_path(series_url(rig.store, 100_000, 100_000))
    loads = {
        "200 requests of 1 patch": ("vit", lambda: _together(200, _inlined(_png(224)))),
        "900 clients that send a byte a second": ("free", lambda: _dripping),
        "20 bodies of 250 MB": ("free", lambda: _together(20, _inlined(_png(224).ljust(187_000_000, b"\0")))),
        "20 images of 100 megapixels": ("free", lambda: _together(20, _inlined(_png(10_000)))),
        "60 images with ICC profiles of 30 MB": ("free", lambda: _together(60, _inlined(_png(224, bytes(30_000_000))))),
        "50 bodies of a million values": ("free", lambda: _together(50, orjson.dumps({"a": [{"b": 1}] * 499_000}))),
        "100 requests of 400 DICOM patches": ("free", lambda: _together(100, _body(400, dicom_path=path))),
    }
    print("overload")
    for name, (model, prepare) in loads.items():
        load, statuses = prepare(), Counter[int]()
        with rig.ours(model) as server, timing_health(server.address) as health:
            added = added_megabytes(server.process, lambda: statuses.update(load(server)))  # noqa: B023
        print(f"  {name}: {added:.0f} MB added, slowest health {1000 * max(health):.0f} ms, {dict(statuses)}")
