"""A slide's patches as tiles that QuPath imports, with a class and measurements."""

import contextlib
from pathlib import Path

import orjson

from pathembed.analysis.classifiers.classifier import Classifier, Prediction, class_colour
from pathembed.analysis.placement import Placement
from pathembed.pathology.geojson import PROBABILITY

_START = b'{"type":"FeatureCollection","features":[\n'


def is_of_tiles(path: Path) -> bool:
    """Whether `tiles_geojson` wrote it, and no editor since."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.readline(100) == _START and b'"objectType":"tile"' in file.readline(1000)
    return False


def tiles_geojson(placement: Placement, prediction: Prediction, classifier: Classifier) -> bytes:
    assert placement.qupath_origin
    names, values = [PROBABILITY + each for each in classifier.classes], prediction.patches.astype(float).round(4)
    classes = [{"name": name, "color": class_colour(index)} for index, name in enumerate(classifier.classes)]
    starts = (placement.corners - placement.qupath_origin).round().astype(int).tolist()
    side, tiles = round(placement.side), []
    for row, (x, y) in enumerate(starts):
        measurements = dict(zip(names, values[row].tolist(), strict=True))
        if prediction.attention is not None:
            measurements["Attention"] = round(float(prediction.attention[row]), 4)
        ring = [[x, y], [x + side, y], [x + side, y + side], [x, y + side], [x, y]]
        about = {"objectType": "tile", "classification": classes[prediction.patches[row].argmax()]}
        tile = {
            "type": "Feature",
            "geometry": {"type": "Polygon", "coordinates": [ring]},
            "properties": about | {"measurements": measurements},
        }
        tiles.append(orjson.dumps(tile))
    return _START + b",\n".join(tiles) + b"\n]}\n"
