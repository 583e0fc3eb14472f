"""`pathembed embed` on a slide in a DICOMweb store."""

from benchmarks.ratios import share_of_bare_rate
from benchmarks.rig import Rig
from benchmarks.stand_ins.store import series_url
from pathembed.model.encoder import load_encoder
from pathembed.model.options import ModelOptions
from pathembed.pathology.slides.embed_slide import Target, embed_reference
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import SlideOptions, StoreAccess

_SIDE = 16  # patches; a real slide has many more to spread its fixed costs over


def speed(rig: Rig) -> None:
    """From metadata to finished files."""
    with (
        load_encoder(ModelOptions(rig.model("vit"), cache_dir=rig.folder / "cache")) as encoder,
        Opener(StoreAccess()) as opener,
    ):
        (slide,) = find_slides([series_url(rig.store, 224 * _SIDE, 224 * _SIDE, levels=2)], opener)

        def embed(turn: int) -> int:
            (done,) = embed_reference(slide, opener, [Target(encoder, rig.folder / f"slide-{turn}")], SlideOptions())
            return done.patches

        print(f"slide       {share_of_bare_rate(encoder, embed)}")


def memory(rig: Rig) -> None:
    """Slides that are all tissue and have no small level, against one of a single patch."""

    def peak_megabytes(side: int) -> float:
        return rig.embed(series_url(rig.store, side, side))[0].megabytes

    peak_megabytes(225)  # fills the cache of translated models
    idle = peak_megabytes(224)
    tenth, whole = (peak_megabytes(side) - idle for side in (31_623, 100_000))
    print(f"slide-memory {whole:.0f} MB added by 100,000 x 100,000 pixels, {tenth:.0f} MB by a tenth of that area")
