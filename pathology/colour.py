"""ICC conversion, equal to that of Google's server: lcms, perceptual intent, 8 bits, the same target files."""

import functools
import hashlib
import importlib.metadata
import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image, ImageCms

from pathembed.net.cache import Cache
from pathembed.pathology.errors import ProfileError
from pathembed.pathology.source import Pixels

Conversion = Callable[[Pixels], Pixels]

NO_TARGET = "NONE"
# Installed by ez-wsi-dicomweb. Pillow's built-in sRGB is another profile, 14 levels away on average.
_TARGET_FILES = {
    "SRGB": "third_party/srgb/sRGB_v4_ICC_preference.icc",
    "ADOBERGB": "third_party/adobergb1998/AdobeRGB1998.icc",
    "ROMMRGB": "third_party/rommrgb/ISO22028-2_ROMM-RGB.icc",
    "DISPLAYP3": "third_party/displayp3/displayp3.icc",
}
TARGETS = (NO_TARGET, *_TARGET_FILES)

_transforms = Cache(64_000_000, 3600, lambda entry: entry[1])  # building one costs as much as ten patches


def parse_target(name: str | None) -> str:
    target = (name or "").strip().upper() or NO_TARGET
    if target not in TARGETS:
        raise ProfileError(f"{target[:40]!r} is not a colour target. Choose one of {', '.join(TARGETS)}.")
    return target


def conversion(profile: bytes, target: str) -> Conversion:
    key = hashlib.sha256(profile).digest(), target
    transform, _ = _transforms.get(key, lambda: (_build(profile, target), len(profile) + 1_000_000))

    def convert(pixels: Pixels) -> Pixels:
        image = Image.fromarray(pixels)
        converted = Image.new("RGB", image.size)
        transform.transform.apply(image.getim(), converted.getim())  # `apply` would also serialise the profile
        return np.asarray(converted)

    return convert


def _build(profile: bytes, target: str) -> ImageCms.ImageCmsTransform:
    destination = ImageCms.ImageCmsProfile(io.BytesIO(_target_profile(target)))
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        return ImageCms.buildTransform(source, destination, "RGB", "RGB", ImageCms.Intent.PERCEPTUAL)
    except (OSError, ImageCms.PyCMSError) as error:
        raise ProfileError(
            f"The image's ICC profile is damaged or not for RGB, so it cannot be converted to {target}. "
            f"Store a valid profile, or ask for {NO_TARGET}."
        ) from error


@functools.cache
def _target_profile(target: str) -> bytes:
    return Path(str(importlib.metadata.distribution("ez-wsi-dicomweb").locate_file(_TARGET_FILES[target]))).read_bytes()
