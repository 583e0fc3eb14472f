"""Published encoders, with what their folders do not say.

The facts are as TRIDENT, slide2vec, STAMP and LazySlide record them; None is where those disagree or are silent.
"""

import re
from dataclasses import dataclass
from pathlib import Path

from pathembed.model.options import Colour, Pooling

Normalisation = tuple[Colour, Colour]  # mean and std

_IMAGENET = (0.485, 0.456, 0.406), (0.229, 0.224, 0.225)
_OPTIMUS = (0.707223, 0.578729, 0.703617), (0.211883, 0.230117, 0.177517)
_HIBOU = (0.7068, 0.5755, 0.722), (0.195, 0.2316, 0.1816)
_CLIP = (0.48145466, 0.4578275, 0.40821073), (0.26862954, 0.26130258, 0.27577711)
_HALF = (0.5, 0.5, 0.5), (0.5, 0.5, 0.5)


@dataclass(frozen=True)
class Licence:
    name: str
    forbids_commerce: bool
    forbids_deployment: bool = False  # Commercial or not.


_APACHE, _MIT, _NC_ND = Licence("Apache-2.0", False), Licence("MIT", False), Licence("CC BY-NC-ND 4.0", True)
_GIGAPATH = Licence("Apache-2.0, for research only", forbids_commerce=True, forbids_deployment=True)
_GOOGLE = Licence("Health AI Developer Foundations", False)
_KAIKO, _LUNIT, _OWKIN = (Licence(f"{owner} non-commercial", True) for owner in ("Kaiko", "Lunit", "Owkin"))


@dataclass(frozen=True)
class KnownModel:
    name: str
    repository: str
    shape: tuple[int, int]  # depth and width
    millions: int  # of parameters
    licence: Licence
    is_gated: bool
    normalisation: Normalisation | None
    usual_cut: int = 224  # pixels at 0.5 µm
    pooling: Pooling = "cls"
    input_size: int = 224
    overrides_input_size: bool = True  # False leaves the size to the folder, for a model that is used at several.
    heads: int | None = None  # only where the folder misleads
    projection: int | None = None  # the width of a last layer, after the pooling

    @property
    def dimensions(self) -> int:
        return self.projection or self.shape[1] * (2 if self.pooling == "cls+mean" else 1)


def _kaiko(name: str, architecture: str, shape: tuple[int, int], millions: int) -> KnownModel:
    repository = f"1aurent/{architecture}.kaiko_ai_towards_large_pathology_fms"
    return KnownModel(f"kaiko-{name}", repository, shape, millions, _KAIKO, False, _HALF, 256)


PATH_FOUNDATION = KnownModel("path-foundation", "google/path-foundation", (12, 384), 22, _GOOGLE, True, None)
KNOWN_MODELS = (
    PATH_FOUNDATION,
    KnownModel("phikon", "owkin/phikon", (12, 768), 86, _OWKIN, False, _IMAGENET),
    KnownModel("phikon-v2", "owkin/phikon-v2", (24, 1024), 303, _OWKIN, False, _IMAGENET),
    _kaiko("s8", "vit_small_patch8_224", (12, 384), 22),
    _kaiko("s16", "vit_small_patch16_224", (12, 384), 22),
    _kaiko("b8", "vit_base_patch8_224", (12, 768), 86),
    _kaiko("b16", "vit_base_patch16_224", (12, 768), 86),
    _kaiko("l14", "vit_large_patch14_reg4_dinov2", (24, 1024), 304),
    KnownModel("lunit-s8", "1aurent/vit_small_patch8_224.lunit_dino", (12, 384), 22, _LUNIT, False, None),
    KnownModel("lunit-s16", "1aurent/vit_small_patch16_224.lunit_dino", (12, 384), 22, _LUNIT, False, None),
    KnownModel("plip", "vinid/plip", (12, 768), 88, Licence("Non-commercial", True), False, _CLIP, projection=512),
    KnownModel("uni", "MahmoodLab/UNI", (24, 1024), 303, _NC_ND, True, _IMAGENET, 256),
    KnownModel("uni2-h", "MahmoodLab/UNI2-h", (24, 1536), 681, _NC_ND, True, _IMAGENET, 256, heads=24),
    KnownModel("virchow", "paige-ai/Virchow", (32, 1280), 631, _APACHE, True, _IMAGENET, pooling="cls+mean"),
    KnownModel("virchow2", "paige-ai/Virchow2", (32, 1280), 631, _NC_ND, True, _IMAGENET, pooling="cls+mean"),
    # The toolkits cut 256 pixels for GigaPath and keep the middle 224, so a cut of 224 has their scale.
    KnownModel("gigapath", "prov-gigapath/prov-gigapath", (40, 1536), 1135, _GIGAPATH, True, _IMAGENET),
    KnownModel("h-optimus-0", "bioptimus/H-optimus-0", (40, 1536), 1135, _APACHE, True, _OPTIMUS),
    KnownModel("h-optimus-1", "bioptimus/H-optimus-1", (40, 1536), 1135, _NC_ND, True, _OPTIMUS),
    KnownModel("h0-mini", "bioptimus/H0-mini", (12, 768), 86, _NC_ND, True, _OPTIMUS),
    KnownModel("midnight", "kaiko-ai/midnight", (40, 1536), 1136, _MIT, True, _HALF, pooling="cls+mean"),
    KnownModel("hibou-b", "histai/hibou-b", (12, 768), 86, _APACHE, True, _HIBOU),
    KnownModel("hibou-l", "histai/hibou-L", (24, 1024), 304, _APACHE, True, _HIBOU),
    KnownModel("pathorchestra", "AI4Pathology/PathOrchestra", (24, 1024), 303, _NC_ND, True, None),
    KnownModel("mstar", "Wangyh/mSTAR", (24, 1024), 303, _NC_ND, True, _IMAGENET, 256),
    KnownModel("medsiglip", "google/medsiglip-448", (27, 1152), 429, _GOOGLE, True, _HALF, 448, "attention", 448),
    # This one was trained on photographs, not on pathology.
    KnownModel(
        name="dinov2-small",
        repository="facebook/dinov2-small",
        shape=(12, 384),
        millions=22,
        licence=_APACHE,
        is_gated=False,
        normalisation=_IMAGENET,
        overrides_input_size=False,
    ),
)


def known_as(name: object) -> KnownModel | None:
    """By its short name or its repository."""
    wanted = str(name).strip().casefold()
    return next((each for each in KNOWN_MODELS if wanted in (each.name, each.repository.casefold())), None)


def known_by_folder(folder: Path, shape: tuple[int, int]) -> KnownModel | None:
    """A snapshot in Hugging Face's cache, or a clone. Anyone may call a folder so, and so its shape must match too."""
    for path in (folder, folder.resolve()):  # a link may have the name, or lead to it
        if cached := re.search(r"/models--([^/]+?)--([^/]+)/snapshots/[^/]+$", path.as_posix()):
            return known_as(f"{cached[1]}/{cached[2]}")
        name = path.name.casefold()
        for each in KNOWN_MODELS:
            if each.shape == shape and name in (each.name, each.repository.partition("/")[2].casefold()):
                return each
    return None
