"""A classifier as a safetensors file, whose metadata is JSON under the one key `pathembed`."""

import contextlib
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import safetensors
import safetensors.numpy
from pydantic import BaseModel, Field, ValidationError

from pathembed.analysis.classifiers.classifier import Attention, Classifier, Floats, Kind, Linear
from pathembed.analysis.errors import AnalysisError
from pathembed.analysis.provenance import Provenance
from pathembed.pathology.whole_files import write_whole

FORMAT_VERSION = 1
_KEY = "pathembed"  # one, since safetensors writes several in any order, and a seed must give the same bytes


class _About(BaseModel):
    format: int
    kind: Kind
    classes: tuple[str, ...] = Field(min_length=2)
    features: Provenance
    scores: dict[str, float]


def save_classifier(classifier: Classifier, path: Path) -> None:
    tensors = {"head.weights": classifier.head.weights, "head.bias": classifier.head.bias}
    if attention := classifier.attention:
        tensors |= {f"attention.{name}": each for name, each in attention.hidden._asdict().items()}
        tensors["attention.score"] = attention.score
    tensors = {name: np.ascontiguousarray(each, np.float32) for name, each in tensors.items()}
    about = _About(
        format=FORMAT_VERSION,
        kind=classifier.kind,
        classes=classifier.classes,
        features=classifier.provenance,
        scores=classifier.scores,
    ).model_dump()
    write_whole(path, safetensors.numpy.save(tensors, {_KEY: json.dumps(about | {"sha256": _sha256(about, tensors)})}))


def require_replaceable(path: Path) -> None:
    """That there is nothing at the path, or a classifier. An encoder's weights have the same suffix."""
    if os.path.isdir(path):  # noqa: PTH112  (Path.is_dir raises for a name that is too long)
        raise AnalysisError(f"--out {path} is a folder. Name a file, such as {path / 'tumour.safetensors'}.")
    with contextlib.suppress(OSError), path.open("rb") as file:
        if (start := file.read(64)) and f'"{_KEY}"'.encode() not in start:
            raise AnalysisError(f"--out {path} exists and is no classifier, so it is kept. Give another name.")


def load_classifier(path: Path) -> Classifier:
    """Raises AnalysisError."""
    try:
        path.open("rb").close()  # for the system's own word on a missing file or a folder
        with safetensors.safe_open(path, "numpy") as file:
            if _KEY not in (metadata := file.metadata() or {}):
                raise AnalysisError(f"{path} is not a classifier. Give a file that `pathembed train` wrote.")
            stated, tensors = json.loads(metadata[_KEY]), {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        if stated["format"] > FORMAT_VERSION:
            raise AnalysisError(f"The classifier {path} has format {stated['format']}, of a later pathembed. Upgrade.")
        if (sha256 := stated.pop("sha256")) != _sha256(stated, tensors):
            raise ValueError("its checksum is wrong")
        return _classifier(_About.model_validate(stated), tensors, path.stem, sha256)
    except OSError as error:
        raise AnalysisError(f"The classifier {path} cannot be read: {error.strerror or error}.") from error
    except (safetensors.SafetensorError, ValueError, KeyError, TypeError, RecursionError) as error:
        cause = "its metadata is wrong" if isinstance(error, ValidationError | KeyError | TypeError) else error
        raise AnalysisError(
            f"The classifier {path} is damaged, or is no safetensors file: {cause}. Copy or train it again."
        ) from error


def _classifier(about: _About, tensors: dict[str, Floats], name: str, sha256: str) -> Classifier:
    dimensions, classes = about.features.dimensions, len(about.classes)
    shapes: dict[str, tuple[int, ...]] = {"head.weights": (dimensions, classes), "head.bias": (classes,)}
    attention = None
    if about.kind == "attention":
        hidden = Linear(tensors["attention.weights"], tensors["attention.bias"])
        attention, width = Attention(hidden, tensors["attention.score"]), 2 * tensors["attention.score"].size
        shapes |= {"attention.weights": (dimensions, width), "attention.bias": (width,)}
        shapes["attention.score"] = (width // 2,)
    if shapes != {name: each.shape for name, each in tensors.items() if np.isfinite(each).all()}:
        raise ValueError("its tensors do not fit its metadata")
    head = Linear(tensors["head.weights"], tensors["head.bias"])
    return Classifier(about.kind, about.classes, about.features, head, attention, about.scores, name, sha256)


def _sha256(about: dict[str, Any], tensors: dict[str, Floats]) -> str:
    """safetensors has no checksum, and a changed weight would give answers that look right."""
    parts = [json.dumps(about, sort_keys=True).encode(), *(tensors[name].tobytes() for name in sorted(tensors))]
    return hashlib.sha256(b"".join(parts)).hexdigest()
