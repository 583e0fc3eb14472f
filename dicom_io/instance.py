"""An instance's header, read as plain Python values."""

from collections.abc import Callable, MutableSequence
from dataclasses import dataclass
from typing import Any

from pydicom import uid
from pydicom.dataset import Dataset

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.web.json_reader import BulkData

WHOLE_SLIDE = uid.VLWholeSlideMicroscopyImageStorage
MICROSCOPY_CLASSES = (WHOLE_SLIDE, uid.VLMicroscopicImageStorage, uid.VLSlideCoordinatesMicroscopicImageStorage)
MICROSCOPY_MODALITIES = ("SM", "GM", "OT", "XC", "")  # the last three may be, or not


def values_of(dataset: Dataset, keyword: str) -> list[Any]:
    """An attribute's values, or a sequence's items; none if it is absent or empty."""
    try:
        value = dataset.get(keyword)
    except Exception as error:  # pydicom parses a file's elements on first use, and fails in many ways
        raise DicomError(f"The attribute {keyword} is malformed. Export the slide again.") from error
    if isinstance(value, MutableSequence):
        return list(value)
    return [] if value is None or (isinstance(value, str | bytes) and not value) else [value]


def texts_of(dataset: Dataset, keyword: str) -> list[str]:
    """Items are not printed: that would parse them, and could put a patient's name in a message."""
    values = values_of(dataset, keyword)
    return ["(a sequence)" if isinstance(each, Dataset) else str(each).strip(" \0") for each in values]


def first_item(dataset: Dataset, *keywords: str) -> Dataset:
    """The first item of each nested sequence in turn; an empty dataset if one is missing."""
    for keyword in keywords:
        items = values_of(dataset, keyword)
        dataset = items[0] if items and isinstance(items[0], Dataset) else Dataset()
    return dataset


def spacing_in(dataset: Dataset) -> tuple[float, float] | None:
    """Its PixelSpacing: millimetres across and down."""
    try:
        down, across = map(float, values_of(dataset, "PixelSpacing"))
    except ValueError, TypeError, DicomError:
        return None
    return (across, down) if all(1e-30 < each < 1e30 for each in (across, down)) else None  # ratios stay finite


@dataclass(frozen=True, eq=False)
class Instance:
    dataset: Dataset
    fetch_header: Callable[[], Instance] | None = None  # as it is stored, where `dataset` is a store's rendering
    known_texts: dict[str, str] | None = None  # filled as they are read, for a dataset that is never changed

    def __reduce__(self) -> tuple[type[Instance], tuple[Dataset]]:
        """A connection cannot go to another process, which opens the series again."""
        return Instance, (self.dataset,)

    def text(self, keyword: str) -> str:
        known = {} if self.known_texts is None else self.known_texts
        if keyword not in known:
            known[keyword] = next(iter(texts_of(self.dataset, keyword)), "")
        return known[keyword]

    def number(self, keyword: str) -> int | None:
        if not (text := self.text(keyword)):
            return None
        try:
            if float(text).is_integer() and abs(float(text)) < 2**53:  # beyond that, a float drops digits
                return int(float(text))
        except ValueError:
            pass
        raise DicomError(f"Instance {self.uid} has {text[:40]!r} as its {keyword}, which must be a whole number.")

    def size(self, keyword: str) -> int:
        """A number without which the pixels cannot be placed."""
        value = self.number(keyword)
        if value is None or not 0 < value < 2**32:
            raise DicomError(f"Instance {self.uid} has no usable {keyword}. Export the slide again with it.")
        return value

    @property
    def uid(self) -> str:
        return self.text("SOPInstanceUID")

    @property
    def is_whole_slide(self) -> bool:
        return self.text("SOPClassUID") == WHOLE_SLIDE

    @property
    def flavour(self) -> str:
        """VOLUME, LABEL, OVERVIEW or THUMBNAIL: the third value of ImageType, the only one that writers get right."""
        values = "\\".join(texts_of(self.dataset, "ImageType")).split("\\")
        return values[2].strip().upper() if self.is_whole_slide and len(values) > 2 else ""

    @property
    def is_pyramid_level(self) -> bool:
        return self.is_whole_slide and self.flavour not in ("LABEL", "OVERVIEW", "THUMBNAIL", "LOCALIZER")

    @property
    def frame_count(self) -> int:
        return self.size("NumberOfFrames") if self.text("NumberOfFrames") else 1

    @property
    def transfer_syntax(self) -> str | None:
        """How the pixels are stored, where the header says so."""
        in_file = "\\".join(texts_of(getattr(self.dataset, "file_meta", Dataset()), "TransferSyntaxUID"))
        return in_file or self.text("TransferSyntaxUID") or self.text("AvailableTransferSyntaxUID") or None

    @property
    def spacing(self) -> tuple[float, float] | None:
        """Millimetres from one pixel to the next, across and down."""
        measures = first_item(self.dataset, "SharedFunctionalGroupsSequence", "PixelMeasuresSequence")
        return spacing_in(measures) or spacing_in(self.dataset)

    @property
    def profile(self) -> bytes | BulkData | None:
        """The ICC profile, or where it is, as far as this header tells."""
        for holder in (first_item(self.dataset, "OpticalPathSequence"), self.dataset):
            for value in values_of(holder, "ICCProfile"):
                if isinstance(value, bytes | BulkData):
                    return value
        return None


def may_be_microscopy(series: Instance) -> bool:
    """By a search's answer, which has a modality but no SOP class."""
    return series.text("Modality").upper() in MICROSCOPY_MODALITIES
