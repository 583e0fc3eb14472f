"""The soak's `:predict` clients: good and bad instances, unusable bodies and disconnects."""

import base64
import gzip
import io
import random
import socket
import time
from collections import Counter

import numpy as np
import orjson
import requests
from PIL import Image

from benchmarks.rig import Server
from benchmarks.stand_ins import store

SIDE = 256 * 200
_MAY_FAIL = {"HTTP_ERROR"}  # when the store does


class Client:
    """The model copies a piece of each patch, so the right vector for any request is known."""

    def __init__(self, number: int, server: Server, series: str) -> None:
        self._random, self._series = random.Random(number), series
        self._address, self._url = server.address, f"{server.url}/predict"
        self._session, self.counts = requests.Session(), Counter[str]()

    def run(self, deadline: float) -> Counter[str]:
        kinds = [self._good, self._mixed, self._unusable, self._hang_up]
        while time.monotonic() < deadline:
            try:
                self._random.choices(kinds, [10, 4, 3, 1])[0]()
            except (requests.RequestException, OSError) as error:
                self.counts[f"FAULT {type(error).__name__}"] += 1
        return self.counts

    def _good(self) -> None:
        self._check([self._random.choice([self._inlined, self._stored])()])

    def _mixed(self) -> None:
        self._check([each() for each in self._random.choices([self._inlined, self._stored, self._bad], k=6)])

    def _unusable(self) -> None:
        bodies = [b"{", b"[" * 100_000, b"[" + b"0," * 1_100_000, b'{"instances": 1}', self._random.randbytes(999)]
        status = self._session.post(self._url, data=self._random.choice(bodies), timeout=300).status_code
        self.counts[f"HTTP {status}" if status in (400, 413, 429) else f"FAULT HTTP {status}"] += 1

    def _hang_up(self) -> None:
        body = orjson.dumps({"instances": [self._stored()[0]]})
        message = b"POST /predict HTTP/1.1\r\nHost: soak\r\nContent-Length: %d\r\n\r\n%s" % (len(body), body)
        with socket.create_connection(self._address) as connection:
            connection.sendall(message[: self._random.choice([20, len(message) - 9, len(message)])])
            time.sleep(self._random.random() / 10)
        self.counts["hung up"] += 1

    def _origins(self, side: int) -> list[tuple[int, int]]:
        count = self._random.choice([1, 1, 4, 16, 100])
        x, y = (self._random.randrange(max(1, side - 2500)) for _ in "xy")
        reach = min(2500, side) - 224
        return [(x + self._random.randint(0, reach), y + self._random.randint(0, reach)) for _ in range(count)]

    def _inlined(self) -> tuple[dict, object]:
        side, file = self._random.choice([224, 300, 700]), io.BytesIO()
        pixels = np.frombuffer(self._random.randbytes(3 * side * side), np.uint8).reshape(side, side, 3)
        Image.fromarray(pixels).save(file, "PNG", compress_level=0)
        origins = self._origins(side)
        right = [pixels[y + 100 : y + 108, x + 100 : x + 116] for x, y in origins]
        return _instance(origins, raw_image_bytes=base64.b64encode(file.getvalue()).decode()), right

    def _stored(self) -> tuple[dict, object]:
        origins, path = self._origins(SIDE), store.dicom_path(self._series)
        right = [store.pixels_at(SIDE, x + 100, y + 100, 16, 8) for x, y in origins]
        return _instance(origins, dicom_path=path, bearer_token=f"t{self._random.randrange(200)}"), right

    def _bad(self) -> tuple[dict, object]:
        return self._random.choice(
            [
                (_instance([(0, 0)], raw_image_bytes="anVuaw=="), "IMAGE_ERROR"),
                (_instance([(0, 0)], image_file_uri="slides/a.png"), "GCS_IMAGE_PATH_FORMAT_ERROR"),
                (_instance([(0, 0)]), "INVALID_REQUEST_FIELD_ERROR"),
                (self._stored()[0] | _instance([(SIDE, 0)]), "PATCH_OUTSIDE_OF_IMAGE_DIMENSIONS_ERROR"),
            ]
        )

    def _check(self, cases: list[tuple[dict, object]]) -> None:
        body, headers = orjson.dumps({"instances": [instance for instance, _ in cases]}), {}
        if self._random.random() < 0.1:
            body, headers = gzip.compress(body, 1), {"Content-Encoding": "gzip"}
        reply = self._session.post(self._url, data=body, headers=headers, timeout=300)
        self.counts[f"{'FAULT ' * (reply.status_code not in (200, 429))}HTTP {reply.status_code}"] += 1
        predictions = orjson.loads(reply.content)["predictions"] if reply.ok else []
        for (instance, right), prediction in zip(cases, predictions, strict=reply.ok):
            if code := prediction.get("error", {}).get("code"):
                is_due = code == right or (code in _MAY_FAIL and "dicom_path" in instance)
                self.counts[code if is_due else f"FAULT {code}"] += 1
                continue
            got = np.rint(
                255 * np.array([each["embedding_vector"] for each in prediction["result"]["patch_embeddings"]])
            )
            is_right = not isinstance(right, str) and np.array_equal(got, np.reshape(right, (len(right), -1)))
            self.counts["right vectors" if is_right else "FAULT wrong vectors"] += len(got)


def _instance(origins: list[tuple[int, int]], **source: object) -> dict:
    return {"patch_coordinates": [{"x_origin": x, "y_origin": y} for x, y in origins], **source}
