"""The scenes of an OME-Zarr, and each of them as a slide. The zarr library is imported only to open one."""

import contextlib
import functools
from collections.abc import Iterator

from pathembed.pathology.sources import bright_field, levels_and_labels
from pathembed.pathology.sources.downsample import downsample
from pathembed.pathology.sources.ome_zarr.metadata import (
    ZarrImage,
    array_document,
    channels_of,
    images_in,
    parsing,
    scale_of,
    steps_of,
)
from pathembed.pathology.sources.scale import with_scale
from pathembed.pathology.sources.slide import Contents, Scene, Slide, SlideLevel
from pathembed.pathology.storage.paths import StoragePath


def zarr_contents(root: StoragePath) -> Contents:
    with parsing(root):
        found = levels_and_labels.arrange([_arranged(each) for each in images_in(root)])
        scenes = [Scene((root,), functools.partial(_open, image), image.name) for image, *_ in found.scans]
        return Contents("OME-Zarr", "zarr", scenes, found.asides, found.warnings)


def _arranged(image: ZarrImage) -> levels_and_labels.Image[ZarrImage]:
    """Each is a kind of its own, since an image holds its levels."""
    shape = array_document(image.levels[0]).get("shape") or [1] * len(image.letters)
    width, height = (max(1, int(shape[image.letters.index(axis)])) for axis in "xy")
    scale = scale_of(image) or (image.described.scale if image.described else None)
    mpp = scale.mpp[0] if scale else None
    return levels_and_labels.Image(
        image, (width, height), image.name, mpp, has_levels=len(image.levels) > 1, kind=id(image)
    )


@contextlib.contextmanager
def _open(image: ZarrImage, plane: int) -> Iterator[Slide]:
    from pathembed.pathology.sources.ome_zarr.source import ZarrSource, open_array

    warnings, described = list[str](), image.described
    with parsing(image.folder):
        letters, arrays = image.letters, [open_array(each) for each in image.levels]
        sizes, depth = dict(zip(letters, arrays[0].shape, strict=True)), arrays[0].dtype
        channels = channels_of(image, sizes.get("c", 1))
        bright_field.require_no_fluorescence(channels + (described.channels if described else []))
        bright_field.require_one(sizes.get("t", 1), "time points")
        bright_field.require_one(sizes.get("?", 1), "steps on an axis that is not space, time or channel")
        order = bright_field.rgb_order(channels, warnings)
        bright_field.require_plain_samples(depth.kind, 8 * depth.itemsize, is_grey=len(order) == 1)
        z = bright_field.choose_plane(sizes.get("z", 1), plane, warnings)
        bits = described.bits if described and described.bits in range(9, 16) else None

        base = ZarrSource(arrays[0], letters, order, z, bits, warnings)
        levels = [SlideLevel(base, (1, 1))]
        for index, array in enumerate(arrays[1:], 1):
            # Some writers halve the number of focal planes as well.
            pairs = zip(letters, array.shape, strict=True)
            if array.dtype == depth and all(axis in "yx" or side == sizes[axis] for axis, side in pairs):
                source = ZarrSource(array, letters, order, z, bits, warnings)
                ratio = steps_of(image, index)[0] / steps_of(image, 0)[0]
                if factor := downsample(base.size, source.size, ratio, source.segments.tile_size):
                    levels.append(SlideLevel(source, (factor, factor)))
                elif source.size[0] > base.size[0]:
                    raise ValueError("its first level is not its finest")
        levels.sort(key=lambda each: each.downsample)
        slide = with_scale(Slide(levels, None, warnings), scale_of(image), described.scale if described else None)
    bright_field.require_bright(slide.levels[-1].source, is_deep=depth.itemsize == 2, is_split=len(order) > 1)
    yield slide
