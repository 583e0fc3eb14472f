"""What each precision does to vectors of real tissue: `python -m benchmarks.accuracy PATCHES.zip [--model M]`.

The archive holds 224 x 224 images, and labels.csv with the columns file, label and fold.
"""

import argparse
import csv
import io
import zipfile

import numpy as np
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import PredefinedSplit, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from benchmarks.rig import Rig
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import load_encoder
from pathembed.model.errors import ModelError
from pathembed.model.options import DEFAULT_MODEL, ModelOptions
from pathembed.pathology.patches import embed_pixels
from pathembed.pathology.sources.picture.decoding import decode_image

_RUNS = [
    *(f"openvino:{each}" for each in ("auto", "float32", "bfloat16", "int8")),
    *(f"tensorflow:{each}" for each in ("float16", "bfloat16")),
]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive")
    parser.add_argument("--model", default=DEFAULT_MODEL, help="a model, or 'vit' or 'outliers' for a seeded one")
    parser.add_argument("--runs", nargs="+", default=_RUNS, metavar="ENGINE:PRECISION", help="all by default")
    parser.add_argument("--every", type=int, default=1, help="use every Nth image")
    arguments = parser.parse_args()
    with zipfile.ZipFile(arguments.archive) as archive:
        rows = list(csv.DictReader(io.StringIO(archive.read("labels.csv").decode("utf-8-sig"))))[:: arguments.every]
        patches = [decode_image(archive.read(row["file"])).pixels for row in rows]
    labels, folds = [row["label"] for row in rows], PredefinedSplit([int(row["fold"]) for row in rows])
    probe = make_pipeline(StandardScaler(), RidgeClassifier(alpha=1000))

    with Rig(None) as rig:
        model = rig.model(arguments.model) if arguments.model in ("vit", "outliers") else arguments.model
        reference = None
        for engine, precision in (each.split(":") for each in ["tensorflow:float32", *arguments.runs]):
            try:
                with load_encoder(ModelOptions(model, engine, precision, cache_dir=rig.folder)) as encoder:
                    vectors = embed_pixels(encoder, patches, Caller()).astype(np.float64)
            except ModelError as error:
                if reference is None:
                    raise
                print(f"{engine:<10} {precision:<8} refused: {error}")
                continue
            unit = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
            reference = unit if reference is None else reference
            cosines, score = (unit * reference).sum(axis=1), cross_val_score(probe, vectors, labels, cv=folds).mean()
            print(
                f"{engine:<10} {precision:<8} ran in {encoder.info.precision}, probe {score:.3f}, cosine "
                f"mean {cosines.mean():.6f}, least {cosines.min():.6f}"
            )


if __name__ == "__main__":
    main()
