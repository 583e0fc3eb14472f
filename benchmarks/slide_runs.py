"""`pathembed embed` on a slide in a DICOMweb store."""

import statistics
import time

import numpy as np

from benchmarks.rig import Rig
from benchmarks.store import series_url
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import load_encoder
from pathembed.model.options import ModelOptions
from pathembed.model.synthetic_tissue import draw_patches
from pathembed.pathology.patches import embed_pixels
from pathembed.pathology.slides.embed_slide import Target, embed_reference
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import SlideOptions, StoreAccess

_SIDE = 16  # patches; a real slide has many more to spread its fixed costs over
_TURNS = 3


def speed(rig: Rig) -> None:
    """From metadata to finished files, against the encoder fed from memory before and after."""
    patches, shares = np.repeat(draw_patches(4), 16, axis=0), []
    with (
        load_encoder(ModelOptions(rig.model("vit"), cache_dir=rig.folder / "cache")) as encoder,
        Opener(StoreAccess()) as opener,
    ):

        def bare_rate() -> float:
            began = time.perf_counter()
            return len(embed_pixels(encoder, patches, Caller())) / (time.perf_counter() - began)

        (slide,), before = find_slides([series_url(rig.store, 224 * _SIDE, 224 * _SIDE, levels=2)], opener), bare_rate()
        for turn in range(_TURNS):
            began = time.perf_counter()
            (done,) = embed_reference(slide, opener, [Target(encoder, rig.folder / f"slide-{turn}")], SlideOptions())
            rate, after = done.patches / (time.perf_counter() - began), bare_rate()
            shares.append(rate / statistics.mean([before, after]))
            before = after
    spread = f"turns from {min(shares):.0%} to {max(shares):.0%}"
    print(f"slide       {done.patches} patches at {statistics.median(shares):.0%} of the encoder's own rate ({spread})")


def memory(rig: Rig) -> None:
    """Slides that are all tissue and have no small level, against one of a single patch."""

    def peak_megabytes(side: int) -> float:
        return rig.embed(series_url(rig.store, side, side)).megabytes

    peak_megabytes(225)  # fills the cache of translated models
    idle = peak_megabytes(224)
    tenth, whole = (peak_megabytes(side) - idle for side in (31_623, 100_000))
    print(f"slide-memory {whole:.0f} MB added by 100,000 x 100,000 pixels, {tenth:.0f} MB by a tenth of that area")
