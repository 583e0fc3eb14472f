"""A DICOMweb store of JPEG slides of any size: `python -m benchmarks.stand_ins.store PORT`.

A series' UID, 1.WIDTH.HEIGHT.LEVELS, says what it holds. A few drawn tiles repeat under ever new frame numbers.
Under /unreliable, one reply in twenty is an error, dropped, cut short or late.
"""

import functools
import io
import json
import random
import re
import sys
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import simplejpeg
from PIL import Image
from pydicom import uid
from pydicom.dataset import Dataset

from pathembed.model.synthetic_tissue import draw_tissue

TILE = 256
_DISTINCT_TILES = 61
_FAULTS = ("error", "dropped", "cut short", "late")
_dice = random.Random(0)
_ROUTE = re.compile(r"/studies/1/series/(?P<series>[\d.]+)/(?:instances/[\d.]+/frames/(?P<frames>[\d,]+))?")


def series_url(store: str, width: int, height: int, levels: int = 1) -> str:
    return f"{store}/studies/1/series/1.{width}.{height}.{levels}"


def level_uid(series: str, level: int = 0) -> str:
    return f"{series.rpartition('/')[2]}.{level}"


def dicom_path(series: str) -> dict[str, object]:
    """Level 0, as a `:predict` instance names it."""
    return {"series_path": series, "instance_uids": [level_uid(series)]}


def pixels_at(slide_width: int, x: int, y: int, width: int, height: int) -> np.ndarray:
    """A window of level 0, no larger than a tile, put together without the product's code."""
    across = -(-slide_width // TILE)
    first = 1 + y // TILE * across + x // TILE
    rows, columns = np.ogrid[y % TILE : y % TILE + height, x % TILE : x % TILE + width]
    numbers = first + rows // TILE * across + columns // TILE
    return _decoded_tiles()[numbers % _DISTINCT_TILES, rows % TILE, columns % TILE]


def _jpeg(index: int) -> bytes:
    return simplejpeg.encode_jpeg(draw_tissue(TILE, TILE, index), quality=90, colorsubsampling="420")


@functools.cache
def _decoded_tiles() -> np.ndarray:
    return np.stack([Image.open(io.BytesIO(_jpeg(index))) for index in range(_DISTINCT_TILES)])


@functools.cache
def _part(index: int) -> bytes:
    return b"--part\r\nContent-Type: image/jpeg; transfer-syntax=%s\r\n\r\n%s\r\n" % (
        uid.JPEGBaseline8Bit.encode(),
        _jpeg(index),
    )


def _header(series: str, level: int) -> dict[str, object]:
    _, width, height, _ = map(int, series.split("."))
    columns, rows = width // 4**level, height // 4**level
    header, groups, measures = Dataset(), Dataset(), Dataset()
    measures.PixelSpacing = [0.0005 * 4**level] * 2
    groups.PixelMeasuresSequence = [measures]
    header.update(
        {
            "TransferSyntaxUID": uid.JPEGBaseline8Bit,
            "SOPClassUID": uid.VLWholeSlideMicroscopyImageStorage,
            "SOPInstanceUID": level_uid(series, level),
            "StudyInstanceUID": "1",
            "SeriesInstanceUID": series,
            "Modality": "SM",
            "ImageType": ["DERIVED", "PRIMARY", "VOLUME", "NONE"],
            "DimensionOrganizationType": "TILED_FULL",
            "SharedFunctionalGroupsSequence": [groups],
            "NumberOfFrames": -(-columns // TILE) * -(-rows // TILE),
            "TotalPixelMatrixColumns": columns,
            "TotalPixelMatrixRows": rows,
            "ImagedVolumeWidth": width * 0.0005,
            "ImagedVolumeHeight": height * 0.0005,
            "Columns": TILE,
            "Rows": TILE,
            "SamplesPerPixel": 3,
            "PhotometricInterpretation": "YBR_FULL_422",
            "BitsAllocated": 8,
            "HighBit": 7,
        }
    )
    return header.to_json_dict()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def do_GET(self) -> None:
        route, kind, body = _ROUTE.search(self.path), "application/dicom+json", b"[]"
        fault = self.path.startswith("/unreliable/") and _dice.random() < 0.05 and _dice.choice(_FAULTS)
        self.close_connection = fault in ("dropped", "cut short")
        if fault == "dropped":
            return
        time.sleep(6 * (fault == "late"))
        if route and route["frames"]:
            kind = 'multipart/related; type="image/jpeg"; boundary=part'
            body = b"".join([*(_part(int(n) % _DISTINCT_TILES) for n in route["frames"].split(",")), b"--part--\r\n"])
        elif route and not re.search(r"offset=[1-9]", self.path):
            levels = range(int(route["series"].rpartition(".")[2]))
            body = json.dumps([_header(route["series"], level) for level in levels]).encode()
        self.send_response(503 if fault == "error" else 200)
        self.send_header("Content-Type", kind)
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body[: len(body) // 2] if fault == "cut short" else body)

    def log_message(self, *_: object) -> None:
        pass


if __name__ == "__main__":
    for each in range(_DISTINCT_TILES):
        _part(each)
    ThreadingHTTPServer.request_queue_size = 128
    ThreadingHTTPServer(("127.0.0.1", int(sys.argv[1])), Handler).serve_forever()
