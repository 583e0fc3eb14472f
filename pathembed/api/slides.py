"""`pathembed.embed_slide`."""

import os
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np
from numpy.typing import NDArray

from pathembed.dicom_io.errors import DicomError
from pathembed.model.encoder import shared_encoder
from pathembed.model.errors import ModelError
from pathembed.model.options import DEFAULT_MODEL, EngineName, ModelOptions, Pooling, Precision, VitChoices
from pathembed.net.errors import NetError
from pathembed.pathology.begun_precision import continuing
from pathembed.pathology.errors import PathologyError, SlideError
from pathembed.pathology.file_names import as_text, users_path
from pathembed.pathology.slides.embed_slide import Target, embed_reference
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import Format, SlideOptions, StoreAccess
from pathembed.pathology.slides.outputs.output_folder import finished_feature_files


@dataclass(frozen=True)
class SlideFeatures:
    name: str
    features: NDArray[np.float32]  # [N,D]
    coords: NDArray[np.int64]  # [N,2]: x and y of each patch's top left corner, in level-0 pixels
    patch_size_level0: int
    mpp: float  # of the patches
    model: str
    model_sha256: str
    precision: str
    files: tuple[Path, ...]  # empty without `out`
    warnings: tuple[str, ...]


def embed_slide(
    slide: str | os.PathLike[str],
    out: str | os.PathLike[str] | None = None,
    *,
    model: str | os.PathLike[str] = DEFAULT_MODEL,
    engine: EngineName = ModelOptions.engine,
    precision: Precision = ModelOptions.precision,
    device: str = ModelOptions.device,
    pooling: Pooling | None = None,
    heads: int | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
    mpp: float = SlideOptions.mpp,
    slide_mpp: float | None = None,
    default_mpp: float | None = None,
    plane: int = SlideOptions.plane,
    overlap: int = SlideOptions.overlap,
    icc: str = SlideOptions.icc,
    mask: str | os.PathLike[str] | None = None,
    all_patches: bool = False,
    min_tissue: float | None = None,
    keep_ink: bool = False,
    patch_size: int | None = None,
    patch_um: float | None = None,
    coords: str | os.PathLike[str] | None = None,
    formats: Sequence[Format] = (),
    token: str | None = None,
    store_timeout: float = StoreAccess.timeout,
    store_retry_seconds: float = StoreAccess.retry_seconds,
    requester_pays: bool = False,
) -> SlideFeatures:
    """Embeds one slide as `pathembed embed` does, whose flags the arguments follow.

    With `out`, it also leaves the HDF5 file, the preview and any further `formats` there, and resumes or skips as
    the command does. Of several scenes it takes the first, with a warning; "FILE (scene 2)" names another. The model
    stays loaded for later calls. Raises PathologyError.
    """
    wanted: tuple[Format, ...] = ("h5", *([formats] if isinstance(formats, str) else formats))
    options = SlideOptions(
        mpp=mpp,
        slide_mpp=slide_mpp,
        default_mpp=default_mpp,
        plane=plane,
        overlap=overlap,
        icc=icc,
        mask=users_path(mask) if mask else None,
        all_patches=all_patches,
        min_tissue=min_tissue,
        keep_ink=keep_ink,
        patch_size=patch_size,
        patch_um=patch_um,
        coords=users_path(coords) if coords else None,
        formats=wanted,
        has_preview=out is not None,
    )
    access = StoreAccess(token, timeout=store_timeout, retry_seconds=store_retry_seconds, requester_pays=requester_pays)
    try:
        with Opener(access) as opener, tempfile.TemporaryDirectory(prefix="pathembed-") as scratch:
            folder = Path(scratch) if out is None else users_path(out)
            references = [each for each in find_slides([os.fspath(slide)], opener, folder) if not each.is_unasked]
            if len(references) != 1:
                raise SlideError(
                    f"{os.fspath(slide)} holds {len(references)} slides. Name one, or use `pathembed embed`."
                )
            vit = VitChoices.parse(pooling, heads, mean, std)
            chosen = ModelOptions(os.fspath(model), engine, precision, device=device, in_users_program=True, vit=vit)
            encoder = shared_encoder(continuing(chosen, finished_feature_files(folder)))
            (done,) = embed_reference(references[0], opener, [Target(encoder, folder)], options)
            with h5py.File(done.features, locking=False) as file:
                return SlideFeatures(
                    as_text(done.name),
                    file["features"][:],
                    file["coords"][:],
                    int(file["coords"].attrs["patch_size_level0"]),
                    float(file.attrs["mpp"]),
                    encoder.info.model,
                    encoder.info.model_sha256,
                    str(file.attrs["precision"]),
                    () if out is None else tuple(done.files),
                    tuple(done.warnings),
                )
    except (DicomError, NetError, ModelError, OSError) as error:
        raise PathologyError(str(error)) from error
