"""One magnification of a slide: an instance, or the parts of a concatenation, as a grid of tiles."""

import bisect
import itertools
from collections.abc import Iterator, Sequence

from pathembed.dicom_io.api_requirements import require_plain_pixels
from pathembed.dicom_io.errors import DicomError, InstanceNotFoundError
from pathembed.dicom_io.instance import Instance

_SAME_IN_ALL_PARTS = ("Rows", "Columns", "TotalPixelMatrixColumns", "TotalPixelMatrixRows", "SamplesPerPixel")


class Level:
    def __init__(self, parts: Sequence[Instance]) -> None:
        for part in parts:
            require_plain_pixels(part)
        self.parts = _in_frame_order(parts)
        self.first = first = self.parts[0]
        self.tile_width, self.tile_height = first.size("Columns"), first.size("Rows")
        self.width = first.size("TotalPixelMatrixColumns") if first.is_whole_slide else self.tile_width
        self.height = first.size("TotalPixelMatrixRows") if first.is_whole_slide else self.tile_height
        self.tiles_across, self.tiles_down = -(-self.width // self.tile_width), -(-self.height // self.tile_height)
        *self._offsets, self.frame_count = itertools.accumulate((each.frame_count for each in self.parts), initial=0)
        self.is_tiled_full = self.frame_count == self.tiles_across * self.tiles_down == 1 or all(
            each.text("DimensionOrganizationType").upper() == "TILED_FULL" for each in self.parts
        )
        if not first.is_whole_slide and self.frame_count > 1:
            raise DicomError(f"Instance {self.uid} has {self.frame_count} frames, but its SOP class allows one.")
        if self.is_tiled_full and self.frame_count != self.tiles_across * self.tiles_down:
            raise DicomError(self._frame_count_problem())

    @property
    def uid(self) -> str:
        return self.first.uid

    def locate(self, frame: int) -> tuple[Instance, int]:
        """The part that holds a frame of the level, and the frame's index there. Both count from 0."""
        part = bisect.bisect_right(self._offsets, frame) - 1
        return self.parts[part], frame - self._offsets[part]

    def frame_of(self, uid: str, index: int) -> int:
        """The inverse of `locate`."""
        for part, offset in zip(self.parts, self._offsets, strict=True):
            if part.uid == uid and 0 <= index < part.frame_count:
                return offset + index
        raise DicomError(f"Instance {uid} has no frame {index + 1}. Frames count from 1.")

    def by_part(self, frames: Sequence[int]) -> Iterator[tuple[Instance, list[int]]]:
        """`locate` for many ascending frames: each part that holds some, and their indices there."""
        for part, (first, end) in zip(self.parts, itertools.pairwise([*self._offsets, self.frame_count]), strict=True):
            if held := frames[bisect.bisect_left(frames, first) : bisect.bisect_left(frames, end)]:
                yield part, [frame - first for frame in held]

    def downsample_from(self, base: Level) -> tuple[float, float]:
        """How many of the base level's pixels one of ours spans, across and down."""
        by_size = base.width / self.width, base.height / self.height
        ours, theirs = self.first.spacing, base.first.spacing
        if not ours or not theirs or self.width % self.tile_width or self.height % self.tile_height:
            return by_size
        # Some scanners pad each level to whole tiles, so that sizes are not in proportion but spacings are.
        across, down = ours[0] / theirs[0], ours[1] / theirs[1]
        padded = abs(base.width / across - self.width) <= self.tile_width
        return (across, down) if padded and abs(base.height / down - self.height) <= self.tile_height else by_size

    def _frame_count_problem(self) -> str:
        needed = self.tiles_across * self.tiles_down
        cause = "It may hold several focal planes or optical paths; export one."
        if self.frame_count < needed:
            is_split = self.first.text("ConcatenationUID")
            cause = "A part of its concatenation is missing; store it." if is_split else "Export the slide again."
        return (
            f"Instance {self.uid} has {self.frame_count} frames, but {self.width} x {self.height} pixels in tiles of "
            f"{self.tile_width} x {self.tile_height} need {needed}. {cause}"
        )


def level_of(instances: Sequence[Instance], uid: str) -> Level:
    """The level that an instance belongs to, with every part of its concatenation."""
    by_uid = {each.uid: each for each in instances}
    if uid not in by_uid:
        raise InstanceNotFoundError(
            f"The series has no instance {uid[:128]}. Use the SOP Instance UID of one of its {len(by_uid)} instances."
        )
    concatenation = by_uid[uid].text("ConcatenationUID")
    if not concatenation:
        return Level([by_uid[uid]])
    return Level([each for each in by_uid.values() if each.text("ConcatenationUID") == concatenation])


def _in_frame_order(parts: Sequence[Instance]) -> list[Instance]:
    offsets = {part: part.number("ConcatenationFrameOffsetNumber") for part in parts}
    if len(parts) > 1 and None in offsets.values():
        raise DicomError(
            f"A part of the concatenation with instance {parts[0].uid} has no ConcatenationFrameOffsetNumber, "
            "so its frames cannot be placed. Export the slide again."
        )
    ordered, expected = sorted(parts, key=lambda part: offsets[part] or 0), 0
    for part in ordered:
        if (offsets[part] or 0) != expected:
            raise DicomError(
                f"Instance {part.uid} starts at frame offset {offsets[part]} of its concatenation, but the parts "
                f"before it have {expected} frames. A part is missing or repeated; store each once."
            )
        if any(part.number(keyword) != ordered[0].number(keyword) for keyword in _SAME_IN_ALL_PARTS):
            raise DicomError(f"Instance {part.uid} differs in size from the rest of its concatenation.")
        if (total := part.number("InConcatenationTotalNumber") or 0) > len(parts):
            raise DicomError(
                f"Instance {part.uid} is one of {total} parts of a concatenation, but the series has {len(parts)}. "
                "A part is missing; store it."
            )
        expected += part.frame_count
    return ordered
