"""Where the frames of a sparsely tiled instance lie (PS3.3 C.8.12.6.1)."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydicom.dataset import Dataset

from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.instance import Instance, first_item, values_of

Positions = NDArray[np.int64]  # [frames,2]: x and y of each frame's top left pixel, from 0

_PER_FRAME, _PLANE_POSITION, _COLUMN, _ROW = "52009230", "0048021A", "0048021E", "0048021F"
_KEYWORDS = ("ColumnPositionInTotalImagePixelMatrix", "RowPositionInTotalImagePixelMatrix")


def positions_in_json(document: dict[str, Any], instance: Instance) -> Positions | None:
    """None if the store has left them out or garbled them."""
    try:
        planes = [frame[_PLANE_POSITION]["Value"][0] for frame in document[_PER_FRAME]["Value"]]
        pairs = [[_position(plane[tag]["Value"]) for tag in (_COLUMN, _ROW)] for plane in planes]
    except KeyError, IndexError, TypeError:
        return None
    return None if any(None in pair for pair in pairs) else _checked(pairs, instance)


def positions_in_dataset(dataset: Dataset, instance: Instance) -> Positions:
    groups = values_of(dataset, "PerFrameFunctionalGroupsSequence") or values_of(
        dataset, "SharedFunctionalGroupsSequence"
    )
    planes = (first_item(frame, "PlanePositionSlideSequence") for frame in groups)
    pairs = [[_position(values_of(plane, keyword)) for keyword in _KEYWORDS] for plane in planes]
    return _checked([pair for pair in pairs if None not in pair], instance)


def _position(values: Any) -> int | None:
    """None unless the attribute holds one whole number in the range of its VR, SL."""
    if not isinstance(values, list) or len(values) != 1 or isinstance(values[0], bool | bytes):
        return None
    try:
        number = float(values[0])
    except TypeError, ValueError:
        return None
    return int(number) if number.is_integer() and -(2**31) <= number < 2**31 else None


def _checked(pairs: list[list[int | None]], instance: Instance) -> Positions:
    if len(pairs) != instance.frame_count:
        raise DicomError(
            f"Instance {instance.uid} is not TILED_FULL, and gives a position for {len(pairs)} of its "
            f"{instance.frame_count} frames. Their order cannot be assumed; export the slide again."
        )
    return np.array(pairs, np.int64) - 1
