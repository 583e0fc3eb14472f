"""Finds again the slides that an output folder's files were made of, where they were or where they are now."""

import contextlib
import functools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from pathembed.pathology.errors import FAILURES, SlideError
from pathembed.pathology.file_names import as_file_name, as_text
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.named_stores import is_named_store, origin_of
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.outputs.output_folder import Recorded, recorded
from pathembed.pathology.slides.outputs.summaries import read_summaries
from pathembed.pathology.sources.slide import Slide
from pathembed.pathology.storage.zips import ZIP_SUFFIXES

_REMEDY = "Say where the slides are with --slides."
_SERIES = re.compile(r" \(series (?:\d+\.[\w.-]*)?\)(?: \(scene \d+\))?$")  # a UID has dots, and a folder's number none


class RecordedSlides:
    """A slide is known by its content. Only where no record tells that, as for other tools' files, by its name."""

    def __init__(self, opener: Opener, moved_to: Sequence[str] = ()) -> None:
        self._opener, self._moved_to = opener, moved_to
        self._anonymous_opener = opener.without_token()
        self._fingerprint = functools.cache(Opener.fingerprint)
        self._summaries = functools.cache(read_summaries)

    @property
    def were_named(self) -> bool:
        return bool(self._moved_to)

    def location(self, out: Path, name: str) -> str:
        """Where the slide was when it was embedded; empty if that is not known."""
        if (record := recorded(out, as_file_name(name))) and record.location:
            return record.location
        summarised = self._summaries(out).get(name)  # all that folders of the first release have
        return summarised.location if summarised else ""

    @contextlib.contextmanager
    def open(self, out: Path, name: str, size: tuple[float, float] | None = None) -> Iterator[Slide]:
        """`size` is level 0's, if the feature file has it. Raises any of FAILURES."""
        record = recorded(out, as_file_name(name))
        if record:
            opener, reference = self._by_content(out, name, record)
        else:
            opener, reference = self._opener, self._by_name(name)
        with opener.open(reference, record.plane if record else 0) as slide:
            if size and tuple(size) != tuple(slide.size):
                raise SlideError(
                    f"{reference.location} has {slide.size[0]} x {slide.size[1]} pixels, but the features of {name} "
                    f"are of a slide with {size[0]:.0f} x {size[1]:.0f}."
                )
            yield slide

    @functools.cached_property
    def _moved(self) -> list[Reference]:
        return find_slides(self._moved_to, self._opener) if self._moved_to else []

    def _by_name(self, name: str) -> Reference:
        usable = [each for each in self._moved if not each.problem]
        named = [each for each in usable if as_text(each.name) == name]
        # A DICOM file that is alone in its folder goes by the folder's name here, and by its own in other tools.
        found = named or [each for each in usable if [as_text(file.stem) for file in each.files] == [name]]
        if len(found) == 1:
            return found[0]
        raise SlideError(f"Where the slide {name} lies is not known. {_REMEDY}")

    def _by_content(self, out: Path, name: str, record: Recorded) -> tuple[Opener, Reference]:
        location, cause = self.location(out, name), ""
        for opener, reference in self._candidates(out, name, location):
            try:
                if self._fingerprint(opener, reference) == record.fingerprint:
                    return opener, reference
            except FAILURES as error:
                if str(error) != f"{location} does not exist.":  # which the message says anyway
                    cause = cause or f" {str(error).rstrip('.')}."
        store = origin_of(location)
        if store and self._opener.authorization and not is_named_store(location, self._moved_to):
            raise SlideError(
                f"The slide {name} cannot be read from {location}.{cause} Your token was not sent, since only the "
                f"folder names that store. If you trust it, add --slides {store}"
            )
        where = f"is no longer at {location}" if location else "was not found"
        raise SlideError(f"The slide {name} {where}.{cause or ' It has moved or changed.'} {_REMEDY}")

    def _candidates(self, out: Path, name: str, location: str) -> Iterator[tuple[Opener, Reference]]:
        """Yield the slides that may be the recorded one, the likeliest first, each with the opener to use for it."""
        for reference in self._moved:
            if as_text(reference.name) == name:
                yield self._opener, reference
        if location:
            opener = self._opener if is_named_store(location, self._moved_to) else self._anonymous_opener
            at_location = find_slides([_as_input(location)], opener, out)
            for reference in at_location:
                yield opener, reference
            for reference in at_location:
                # A photograph in a store goes by its own UID, and its location is that of its series.
                if reference.kind == "dicomweb":
                    yield opener, replace(reference, instance_uid=name)
        for reference in self._moved:
            yield self._opener, reference


def _as_input(location: str) -> str:
    """What to search for a slide. A series among others is found by its folder, and a member of a zip by the zip."""
    place = _SERIES.sub("", location)
    parents = (place[: each.start()] for each in re.finditer(r"(?<=[^/])/", place))
    archives = (each for each in parents if each.lower().endswith(ZIP_SUFFIXES) or os.path.isfile(each))  # noqa: PTH113  (never raises)
    return next((each for each in archives if not os.path.isdir(each)), place)  # noqa: PTH112
