"""The scenes of an OME-TIFF, in one file or several. tifffile would fill a missing plane or file with black."""

import contextlib
import functools
import re
from collections.abc import Iterator
from dataclasses import replace

from pathembed.pathology.errors import SlideError
from pathembed.pathology.source import Source
from pathembed.pathology.sources import bright_field, levels_and_labels
from pathembed.pathology.sources.bright_field import Channel
from pathembed.pathology.sources.levels_and_labels import arrange
from pathembed.pathology.sources.ome_xml import Image, Ome, Run, parse_ome
from pathembed.pathology.sources.scale import with_scale
from pathembed.pathology.sources.slide import Contents, Scene, Slide
from pathembed.pathology.sources.tiff.pages import MAGIC, Page, TiffFile
from pathembed.pathology.sources.tiff.scan import Pyramid, pyramid_of, scan_slide, tagged_scale
from pathembed.pathology.storage.paths import StoragePath

_MOST_XML_BYTES = 256_000_000


def _is_later(run: Run) -> bool:
    return any(run.first.values())


class OmeTiff:
    def __init__(self, place: StoragePath, file: TiffFile | None = None) -> None:
        """Without `file`, the place is a companion file of XML."""
        self._place, self._holder, self._files = place, place, {place: file} if file else {}
        self._ome = self._metadata(place)
        if self._ome.kept_in:
            self._holder = self._existing(place.parent.below(self._ome.kept_in))
            self._ome = self._metadata(self._holder)
        self._names = {run.file_name for image in self._ome.images for run in image.runs}

    @property
    def is_outdated(self) -> bool:
        """Tools that crop or resize a TIFF copy its description unchanged."""
        own = [each for each in self._ome.images if self._places(each)[0] == self._place]
        if self._holder != self._place or not own:
            return not self._ome.images
        return self._page(own[0], 0, 0, 1).size != (own[0].sizes["X"], own[0].sizes["Y"])

    def contents(self) -> Contents:
        """Unless told otherwise, Bio-Formats writes each level as an image of its own."""
        found = arrange([self._arranged(each) for each in self._ome.images])
        scenes = [
            Scene(
                tuple(dict.fromkeys([*(place for image in images for place in self._places(image)), self._holder])),
                functools.partial(self._open, images),
                images[0].name,
            )
            for images in found.scans
        ]
        companion = None if self._holder in self._files else self._holder
        return Contents("OME-TIFF", "tifffile", scenes, found.asides, found.warnings, companion)

    def _arranged(self, image: Image) -> levels_and_labels.Image[Image]:
        def pixels() -> Source:
            with self._open([image], 0) as slide:
                return slide.levels[0].source

        sizes, mpp = image.sizes, image.scale.mpp[0] if image.scale else None
        described = levels_and_labels.Image(image, (sizes["X"], sizes["Y"]), image.name, mpp)
        try:
            page = self._page(image, 0, 0, 1)
            with page.file.parsing():
                kind = page.tags.samplesperpixel, sizes["C"], sizes["Z"]
                return replace(described, tile=page.tile, has_levels=bool(page.tags.subifds), kind=kind, pixels=pixels)
        except SlideError:  # it is met again, and reported, when that scene is opened
            return described

    @contextlib.contextmanager
    def _open(self, images: list[Image], plane: int) -> Iterator[Slide]:
        image, warnings = images[0], list[str]()
        bright_field.require_no_fluorescence(image.channels)
        bright_field.require_one(image.sizes["T"], "time points")
        first = self._page(image, 0, 0, 1)
        with first.file.parsing():
            count = max(1, image.sizes["C"] // first.tags.samplesperpixel)
            if count > 3 or (count > 1 and first.tags.samplesperpixel > 1):
                raise bright_field.too_many_channels(image.sizes["C"])
            channels = image.channels if len(image.channels) == count else [Channel()] * count
            order = bright_field.rgb_order(channels, warnings)
            z = bright_field.choose_plane(image.sizes["Z"], plane, warnings)
            pyramids = [self._pyramid(images, channel, z, count) for channel in order]
            slide = with_scale(scan_slide(pyramids, warnings, bits=image.bits), image.scale, tagged_scale(first))
        yield slide

    def _pyramid(self, images: list[Image], channel: int, z: int, channels: int) -> Pyramid:
        base, *others = (self._page(each, channel, z, channels) for each in images)
        if base.size != (images[0].sizes["X"], images[0].sizes["Y"]):
            raise base.file.damage(f"a page of {base.size[0]} x {base.size[1]} is not the size that its OME-XML gives")
        return pyramid_of([base, *others])

    def _page(self, image: Image, channel: int, z: int, channels: int) -> Page:
        def index(point: dict[str, int]) -> int:
            sizes, result = image.sizes | {"C": channels}, 0
            for axis in reversed(image.order):
                result = result * sizes[axis] + point[axis]
            return result

        wanted = index({"C": channel, "Z": z, "T": 0})
        for run in self._runs(image):
            within = wanted - index(run.first)
            if within >= 0 and within < (len(self._file_of(run)) if run.count is None else run.count):
                return self._file_of(run)[run.page + within]
        raise SlideError(f"The OME-XML of {self._holder.name} names no page for one of its planes. Export it again.")

    def _runs(self, image: Image) -> list[Run]:
        """A lone image may leave them out."""
        return image.runs or [Run(dict.fromkeys("CZT", 0), 0, None if len(self._ome.images) == 1 else 0, None, None)]

    def _places(self, image: Image) -> list[StoragePath]:
        """That of its first plane comes first."""
        return [self._place_of(run) for run in sorted(self._runs(image), key=_is_later)]

    def _place_of(self, run: Run) -> StoragePath:
        """A file that was renamed still names itself by its old name."""
        is_lone = len(self._names) == 1 and self._holder in self._files
        if not run.file_name or is_lone or (run.uuid and run.uuid == self._ome.uuid):
            return self._holder
        return self._holder.parent.below(run.file_name)

    def _file_of(self, run: Run) -> TiffFile:
        """Slides' files often have the same names, and get mixed up."""
        file = self._file(self._place_of(run))
        own = re.search(r'<OME[^>]*\sUUID="([^"]+)"', file[0].tags.description)
        if file.place != self._holder and own and run.uuid and own[1] != run.uuid:
            raise SlideError(f"{file.place.name} is not the file that {self._holder.name} names: its UUID differs.")
        return file

    def _file(self, place: StoragePath) -> TiffFile:
        if place not in self._files:
            self._files[place] = TiffFile(self._existing(place))
        return self._files[place]

    def _existing(self, place: StoragePath) -> StoragePath:
        if not place.is_file():
            raise SlideError(
                f"{self._place.name} is one file of several, and {place.name} is missing. Put it beside it."
            )
        return place

    def _metadata(self, place: StoragePath) -> Ome:
        if place.read(0, 4) in MAGIC:
            return parse_ome(self._file(place)[0].tags.description, place.name)
        return parse_ome(place.read(0, _MOST_XML_BYTES), place.name)
