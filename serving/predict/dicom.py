"""Instances whose image is in a DICOMweb store."""

import functools
from collections.abc import Iterable, Sequence

from pathembed.dicom_io.api_requirements import Finding, Requirement
from pathembed.dicom_io.errors import DicomError
from pathembed.dicom_io.level import Level
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.model.options import PATCH_SIZE
from pathembed.net.cache import Cache
from pathembed.net.credentials import bearer
from pathembed.pathology.colour import NO_TARGET
from pathembed.pathology.errors import DownsamplingError, ResizeError
from pathembed.pathology.patches import bytes_in_flight, bytes_in_regions, embed_patches
from pathembed.pathology.resampling import Resampling
from pathembed.pathology.source import Point, Size
from pathembed.pathology.sources.dicom.source import DicomSource
from pathembed.pathology.sources.tiles import FullTiling, bytes_in_reading
from pathembed.serving.predict.dicom_in_reader import WantedLevel, read_in_process
from pathembed.serving.predict.dicom_levels import NamedLevels
from pathembed.serving.predict.error_codes import RequestError
from pathembed.serving.predict.instance_task import InstanceTask
from pathembed.serving.predict.request_schema import DicomSelection

_LEAST_FOR_A_READER = 8  # patches; for fewer, handing them over costs more than reading them
_MAX_DOWNSAMPLING = 8
_MAX_ENLARGEMENT = PATCH_SIZE  # a patch of 224 pixels is then one source pixel
_LEAST_COST_OF_A_FRAME = 128 * 128  # pixels, each time that a patch uses it: tiny frames cost by their number


def embed_dicom(task: InstanceTask, selection: DicomSelection, frames: Cache | None) -> None:
    call, service = task.call, task.call.service
    extensions, strict = task.instance.extensions, service.settings.strict_dicom
    if extensions.multiple_levels and extensions.size:
        raise RequestError("multiple_levels and image_dimensions cannot be combined. Send an instance for each size.")
    uids, path = [uid.strip() for uid in selection.instance_uids], DicomPath.parse(selection.series_path)
    named = NamedLevels(path, bearer(task.instance.bearer_token), uids, extensions.multiple_levels)
    with service.metrics.timed("metadata"):
        series, levels = named.open(service.dicom_web)
    first = next(iter(levels.values()))

    def report(findings: Iterable[Finding]) -> None:
        for finding in findings:
            if strict:
                raise DicomError(f"{finding} Correct the slide, or run the service without --strict-dicom.")
            task.warn(str(finding))

    side = task.instance.patch_size
    work = []
    for uid, level in levels.items():
        size = _checked_size(level, extensions.size)
        origins = task.instance.origins
        if level is not first:
            origins = _sharing_centres(origins, side, first, level)
        task.check_bounds(origins, size, name=f"level {uid}" if extensions.multiple_levels else "image")
        source = DicomSource(series, level, frames, service.tiles, service.metrics.timed)
        pixels, memory = _cost(level, size, origins, side)
        call.source_pixels.spend(pixels)
        memory += bytes_in_flight(len(origins), call.encoder.input_size)
        work.append((uid, source, task.view(source, size), origins, memory))
        report(series.findings(level, fetch_profiles=strict or task.target != NO_TARGET))
    for uid, source, view, origins, memory in work:
        labels = {"instance_uid": uid} if extensions.multiple_levels else {}
        read = None
        if service.readers and len(origins) >= _LEAST_FOR_A_READER:
            target = task.target if view.conversion else NO_TARGET
            wanted = WantedLevel(
                policy=service.dicom_web.policy,
                named=named,
                uid=uid,
                stored_size=source.size,
                size=view.size,
                patch_size=view.side,
                input_size=view.input_size,
                colour_target=target,
            )
            read = functools.partial(read_in_process, service, wanted, source)
        with call.holding(service.admission.pixels, memory):
            task.add(origins, embed_patches(call.encoder, view, origins, call.caller, read), **labels)
        if source.met_fragments:
            report([Finding(Requirement.SINGLE_FRAGMENT_FRAMES, f"Instance {uid} has frames in several fragments.")])


def _checked_size(level: Level, asked: Size | None) -> Size:
    width, height = asked or (level.width, level.height)
    if level.width > _MAX_DOWNSAMPLING * width or level.height > _MAX_DOWNSAMPLING * height:
        raise DownsamplingError(
            f"Resizing the {level.width} x {level.height} level to {width} x {height} shrinks it more than "
            f"{_MAX_DOWNSAMPLING} times. Use a smaller level, or larger image_dimensions."
        )
    if width > _MAX_ENLARGEMENT * level.width or height > _MAX_ENLARGEMENT * level.height:
        raise ResizeError(
            f"{width} x {height} enlarges the level over {_MAX_ENLARGEMENT} times. Use smaller image_dimensions."
        )
    return width, height


def _cost(level: Level, size: Size, origins: Sequence[Point], side: int) -> tuple[int, int]:
    """The source pixels that these patches take, and the bytes of memory for reading them."""
    tiling = FullTiling((level.width, level.height), (level.tile_width, level.tile_height))
    windows = Resampling(tiling.size, size, side).windows(origins)
    uses = tiling.count_under(windows)
    frames = min(uses, level.frame_count)
    pixels = max(frames * level.tile_width * level.tile_height, uses * _LEAST_COST_OF_A_FRAME)
    return pixels, bytes_in_reading(frames, tiling.tile_size) + bytes_in_regions(windows)


def _sharing_centres(origins: Sequence[Point], side: int, first: Level, level: Level) -> list[Point]:
    (across, down), half = level.downsample_from(first), side // 2
    return [(round((x + half) / across) - half, round((y + half) / down) - half) for x, y in origins]
