"""The levels that a DICOM instance of a request names."""

from dataclasses import dataclass, field

from pathembed.dicom_io.errors import DicomError, NotConcatenatedError, SparseTilingError
from pathembed.dicom_io.level import Level, level_of
from pathembed.dicom_io.series import Series
from pathembed.dicom_io.web.client import DicomWeb
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.net.errors import NetError


@dataclass(frozen=True)
class NamedLevels:
    path: DicomPath
    authorization: str | None = field(repr=False)
    uids: list[str]
    several: bool

    def open(self, web: DicomWeb) -> tuple[Series, dict[str, Level]]:
        series = web.open(self.path, self.authorization)
        try:
            return series, _levels(series, self.uids, self.several)
        except DicomError, NetError:  # the series may have been mended or added to since its metadata was cached
            series = web.open(self.path, self.authorization, fresh=True)
            return series, _levels(series, self.uids, self.several)


def _levels(series: Series, uids: list[str], several: bool) -> dict[str, Level]:
    """Each distinct level, under the first UID that named it."""
    levels: dict[str, Level] = {}
    covered: set[str] = set()
    for uid in uids:
        if uid not in covered:
            levels[uid] = level_of(series.instances, uid)
            covered.update(part.uid for part in levels[uid].parts)
    if len(levels) > 1 and not several:
        raise NotConcatenatedError(
            f"The instances {' and '.join(list(levels)[:2])} are not parts of one concatenation. "
            "List one level, or set the extension multiple_levels to true to embed each magnification."
        )
    for uid, level in levels.items():
        if len(levels) > 1 and not (level.first.is_pyramid_level or level.first.flavour == "THUMBNAIL"):
            raise DicomError(f"Instance {uid} is not a level of the pyramid, so it shares no centres. Leave it out.")
        if not level.is_tiled_full:
            raise SparseTilingError(
                f"Instance {uid} has several frames, but its DimensionOrganizationType is not TILED_FULL. "
                "Convert the slide to full tiling."
            )
    return levels
