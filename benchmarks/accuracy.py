"""What each precision does to vectors of real tissue: `python -m benchmarks.accuracy PATCHES.zip [SLIDE ...]`.

The archive holds 224 x 224 images, and labels.csv with the columns file, label and fold. Each slide is read whole at
its finest level, so it should be small.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
import openslide

from benchmarks.labelled_patches import cosines, read_labelled_patches
from pathembed.model.arrays import Patches
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import load_encoder
from pathembed.model.errors import ModelError
from pathembed.model.options import PATCH_SIZE, ModelOptions
from pathembed.pathology.patches import embed_pixels

_REFERENCE = "openvino:float32"
_RUNS = ["openvino:bfloat16", "openvino:int8", "tensorflow:float16", "tensorflow:bfloat16"]
_DARKEST_GLASS = 215


def slide_patches(paths: list[str], every: int) -> dict[str, Patches]:
    """Return the slides' patches, grouped by how much of each is tissue."""
    found = []
    for path in paths:
        with openslide.OpenSlide(path) as slide:
            columns, rows = (range(0, side - PATCH_SIZE + 1, PATCH_SIZE) for side in slide.dimensions)
            regions = (slide.read_region((x, y), 0, (PATCH_SIZE, PATCH_SIZE)) for y in rows for x in columns)
            found += [np.asarray(region.convert("RGB")) for region in regions]
    if not found:
        return {}
    patches = np.stack(found)
    tissue_share = (patches.min(axis=3) < _DARKEST_GLASS).mean(axis=(1, 2))
    groups = {
        "mostly tissue": tissue_share > 0.5,
        "mostly glass": (tissue_share > 0.01) & (tissue_share <= 0.5),
        "bare glass": tissue_share <= 0.01,
    }
    return {name: patches[is_member][::every] for name, is_member in groups.items() if is_member.any()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("archive")
    parser.add_argument("slides", nargs="*")
    parser.add_argument("--model", default="dinov2-small")
    parser.add_argument("--runs", nargs="+", default=_RUNS, metavar="ENGINE:PRECISION", help="all by default")
    parser.add_argument("--every", type=int, default=1, help="use every Nth image of the archive")
    parser.add_argument("--every-of-slides", type=int, default=1, help="use every Nth patch of the slides")
    arguments = parser.parse_args()
    labelled = read_labelled_patches(arguments.archive, arguments.every)
    groups = {"archive": labelled.patches} | slide_patches(arguments.slides, arguments.every_of_slides)

    reference = {}
    with tempfile.TemporaryDirectory() as cache:
        for run in [_REFERENCE, *arguments.runs]:
            engine, precision = run.split(":")
            try:
                with load_encoder(ModelOptions(arguments.model, engine, precision, cache_dir=Path(cache))) as encoder:
                    vectors = {name: embed_pixels(encoder, patches, Caller()) for name, patches in groups.items()}
            except ModelError as error:
                if not reference:
                    raise
                print(f"{run} is refused: {error}")
                continue
            reference = reference or vectors
            print(f"{run} ran in {encoder.info.precision}; the start-up check gave {encoder.agreement}")
            print(
                f"  {len(labelled.labels)} of the archive: {labelled.judge(vectors['archive'], reference['archive'])}"
            )
            for name in list(groups)[1:]:
                found = cosines(vectors[name], reference[name])
                print(f"  {len(found)} {name}: cosine mean {found.mean():.6f}, least {found.min():.6f}", flush=True)


if __name__ == "__main__":
    main()
