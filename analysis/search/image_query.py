"""An image as a query: by the model that made the features, and in their colours."""

from dataclasses import replace

from pathembed.analysis.errors import AnalysisError, MismatchError, Warnings
from pathembed.analysis.provenance import Provenance, require_alike
from pathembed.model.arrays import Vectors
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder, ModelInfo
from pathembed.model.networks.locations import remembered_location
from pathembed.model.networks.vit.known_models import KnownModel, known_as
from pathembed.model.options import DEFAULT_MODEL, ModelOptions, Pooling, VitChoices
from pathembed.pathology import colour
from pathembed.pathology.cut_tiles.reading import USUAL_SIDE
from pathembed.pathology.patches import embed_pixels
from pathembed.pathology.resampling import resize_whole
from pathembed.pathology.source import Pixels

# What TRIDENT (patch_encoder_models/load.py) and STAMP (preprocessing/extractor/) call the same repositories,
# where that is not our short name.
_OTHER_NAMES = {
    "uni_v1": "uni",
    "uni_v2": "uni2-h",
    "uni2": "uni2-h",
    "phikon_v2": "phikon-v2",
    "hibou_l": "hibou-l",
    "lunit-vits8": "lunit-s8",
    "midnight12k": "midnight",
    "virchow-full": "virchow",
    "virchow_full": "virchow",
    **{f"hoptimus{each}": f"h-optimus-{each}" for each in "01"},
    **{f"h_optimus_{each}": f"h-optimus-{each}" for each in "01"},
    **{f"kaiko-vit{each}": f"kaiko-{each}" for each in ("s8", "s16", "b8", "b16", "l14")},
}


def _known(features: Provenance) -> KnownModel | None:
    return known_as(_OTHER_NAMES.get(features.model or "", features.model))


def _pooling(known: KnownModel, dimensions: int) -> Pooling | None:
    """Where the vectors' length shows that it is not the usual one, as for STAMP's Virchow and TRIDENT's Midnight."""
    poolings: dict[int, Pooling] = {known.shape[1]: "cls", 2 * known.shape[1]: "cls+mean"}
    return None if dimensions == known.dimensions else poolings.get(dimensions)


def model_of(features: Provenance, given: ModelOptions) -> ModelOptions:
    """Return the given options with the model that made the features.

    A SavedModel is a program, so a feature file can only point to a known model or to one that this user has loaded.

    Raises:
        AnalysisError: The features name any other model.
    """
    if remembered := remembered_location(features.model_sha256 or "", given):
        return remembered if given.vit == VitChoices() else replace(remembered, vit=given.vit)
    if known := _known(features):
        vit = replace(given.vit, pooling=given.vit.pooling or _pooling(known, features.dimensions))
        return replace(given, model=f"hf://{known.repository}", vit=vit)
    if features.model == DEFAULT_MODEL:
        return replace(given, model=DEFAULT_MODEL)
    raise AnalysisError(
        f"The features are of {features.encoder}, which is not a known model or one that you have loaded here. "
        "If you trust it, give it as --model, with any --pooling, --heads, --mean and --std that they were made with. "
        "Or search with --like."
    )


def require_same_encoder(info: ModelInfo, features: Provenance, warnings: Warnings) -> None:
    """Raises MismatchError."""
    known = _known(features)
    name = features.model if known and known is known_as(info.model) else info.model
    cohort = replace(features, patch_um=features.patch_um or 1)  # an image's scale has a warning of its own
    query = replace(
        cohort, dimensions=info.dimensions, model=name, model_sha256=info.model_sha256, precision=info.precision
    )
    require_alike({"the cohort": cohort, "the query": query}, warnings)


def in_colours_of(features: Provenance, pixels: Pixels, profile: bytes | None) -> Pixels:
    """Raises MismatchError and ProfileError."""
    if (target := colour.parse_target(features.icc)) == colour.NO_TARGET:
        return pixels
    if not profile:
        raise MismatchError(
            f"The colour targets differ: the cohort has {target}, and the image has {colour.NO_TARGET}, since it has "
            "no colour profile to convert from. Save it with its scanner's profile, or search by a patch of a slide."
        )
    return colour.conversion(profile, target)(pixels)


def embed_query(pixels: Pixels, encoder: Encoder, features: Provenance, warnings: Warnings, caller: Caller) -> Vectors:
    """[D]. The whole image is one patch."""
    (height, width), side = pixels.shape[:2], encoder.input_size
    hint = (
        f" It should show about {features.patch_um:.0f} microns across, as the patches do." if features.patch_um else ""
    )
    warnings.add(f"The image's scale is not known, so it cannot be checked.{hint}")
    if abs(width / height - 1) > 0.1 or max(width, height) > USUAL_SIDE:
        warnings.add(f"The image has {width} x {height} pixels, and is resized whole to {side} x {side}.")
    vector: Vectors = embed_pixels(encoder, [resize_whole(pixels, side)], caller)[0]
    return vector
