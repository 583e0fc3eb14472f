"""Real tissue for the benchmarks, and the figures by which vectors of it are judged."""

import csv
import io
import zipfile
from dataclasses import dataclass

import numpy as np
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pathembed.model.arrays import Patches, Vectors
from pathembed.pathology.sources.picture.decoding import decode_image


@dataclass(frozen=True)
class LabelledPatches:
    patches: Patches
    labels: list[str]
    folds: list[int]

    def judge(self, vectors: Vectors, reference: Vectors) -> str:
        """Describe the accuracy of a linear probe on the vectors, and their cosines to the reference."""
        probe = make_pipeline(StandardScaler(), RidgeClassifier(alpha=1000))
        accuracy = cross_val_score(probe, vectors.astype(float), self.labels, cv=PredefinedSplit(self.folds)).mean()
        similarities = cosines(vectors, reference)
        return f"probe {accuracy:.4f}, cosine mean {similarities.mean():.6f}, least {similarities.min():.6f}"


def read_labelled_patches(path: str, every: int = 1) -> LabelledPatches:
    """Read a zip of 224 x 224 images, whose labels.csv has the columns file, label and fold."""
    with zipfile.ZipFile(path) as archive:
        rows = list(csv.DictReader(io.StringIO(archive.read("labels.csv").decode("utf-8-sig"))))[::every]
        patches = np.stack([decode_image(archive.read(row["file"])).pixels for row in rows])
    return LabelledPatches(patches, [row["label"] for row in rows], [int(row["fold"]) for row in rows])


def cosines(vectors: Vectors, reference: Vectors) -> np.ndarray:
    """Return the cosine of each row to the same row of the reference."""
    first, second = vectors.astype(np.float64), reference.astype(np.float64)
    return (first * second).sum(axis=1) / np.linalg.norm(first, axis=1) / np.linalg.norm(second, axis=1)
