"""What a series holds, and which of the API's requirements it meets."""

import hashlib
import io
from collections.abc import Iterator
from typing import Any

from PIL import ImageCms
from pydicom.uid import UID

from pathembed.dicom_io.api_requirements import Finding, Requirement, pixel_findings
from pathembed.dicom_io.codecs.frames import FrameLayout, codec_of, decode_frame
from pathembed.dicom_io.errors import DicomError, FrameFormatError
from pathembed.dicom_io.instance import Instance
from pathembed.dicom_io.level import Level, level_of
from pathembed.dicom_io.pyramid import is_slide_image, level_heads
from pathembed.dicom_io.series import Series
from pathembed.net.errors import NetError, StoreError

_NEED_FRAMES = (Requirement.SINGLE_FRAGMENT_FRAMES, Requirement.DECODABLE_TRANSFER_SYNTAX)
_NEED_A_LEVEL = (Requirement.SINGLE_PYRAMID, Requirement.UNIFORM_ICC_PROFILE, Requirement.REQUIRED_TAGS, *_NEED_FRAMES)


def describe(series: Series) -> dict[str, Any]:
    """`met` is None for a requirement that another fault keeps from being checked."""
    instances = series.instances
    images = level_heads(instances) + [each for each in instances if is_slide_image(each) and not each.is_whole_slide]
    others = [each for each in instances if not is_slide_image(each)]
    findings = [] if images else [finding for each in others for finding in pixel_findings(each)]
    levels = [_level(series, each, findings) for each in images]
    unread = not levels or any(level["compression"] is None for level in levels)
    requirements = []
    for requirement in Requirement:
        problems = list(dict.fromkeys(each.problem for each in findings if each.requirement is requirement))
        met = False if problems else None if unread and requirement in _NEED_A_LEVEL else True
        requirements.append({"number": requirement.value, "name": requirement.label, "met": met, "problems": problems})
    return {
        "series_uid": instances[0].text("SeriesInstanceUID"),
        "levels": levels,
        "other_instances": [
            {"instance_uid": each.uid, "kind": each.flavour or each.text("Modality")} for each in others
        ],
        "requirements": requirements,
    }


def _level(series: Series, head: Instance, findings: list[Finding]) -> dict[str, Any]:
    sizes = ("TotalPixelMatrixColumns", "TotalPixelMatrixRows") if head.is_whole_slide else ("Columns", "Rows")
    facts = {
        "instance_uids": [head.uid],
        "width": head.number(sizes[0]),
        "height": head.number(sizes[1]),
        "tile_width": head.number("Columns"),
        "tile_height": head.number("Rows"),
        "tiling": head.text("DimensionOrganizationType") or None,
        "mpp": round(head.spacing[0] * 1000, 6) if head.spacing else None,
        "photometric": head.text("PhotometricInterpretation"),
        "transfer_syntax": head.transfer_syntax and UID(head.transfer_syntax).name,
        "compression": None,
        "icc_profile": _profile(series.own_profile(head)),
    }
    if refusals := list(pixel_findings(head)):
        findings += refusals
        return facts
    try:
        level = level_of(series.instances, head.uid)
    except (DicomError, NetError) as error:
        findings.append(Finding(Requirement.REQUIRED_TAGS, str(error)))
        return facts
    facts["instance_uids"] = [part.uid for part in level.parts]
    if not level.is_tiled_full:
        findings.append(Finding(Requirement.REQUIRED_TAGS, f"Instance {level.uid} is not TILED_FULL."))
    findings += series.findings(level, fetch_profiles=True)
    findings += _try_frames(series, level, facts)
    return facts


def _try_frames(series: Series, level: Level, facts: dict[str, Any]) -> Iterator[Finding]:
    """Decodes the first, middle and last frame, and notes their compression among the facts."""
    try:
        for instance, index in map(level.locate, {0, level.frame_count // 2, level.frame_count - 1}):
            (frame,) = series.frames(instance, [index])
            facts["compression"] = codec_of(frame, FrameLayout(frame.instance)).value
            if frame.fragmented:
                yield Finding(
                    Requirement.SINGLE_FRAGMENT_FRAMES, f"Instance {level.uid} has frames in several fragments."
                )
            try:
                decode_frame(frame, FrameLayout(frame.instance))
            except FrameFormatError:
                (frame,) = series.frames(instance, [index], uncompressed=True)
                decode_frame(frame, FrameLayout(frame.instance))
    except (DicomError, NetError) as error:
        if isinstance(error, StoreError) and error.status in (None, 401, 403):
            raise
        yield Finding(Requirement.DECODABLE_TRANSFER_SYNTAX, str(error))


def _profile(data: bytes | None) -> dict[str, Any] | None:
    if not data:
        return None
    try:
        description = ImageCms.getProfileDescription(ImageCms.ImageCmsProfile(io.BytesIO(data))).strip()
    except OSError, ImageCms.PyCMSError:
        description = "damaged"
    return {"description": description, "bytes": len(data), "sha256": hashlib.sha256(data).hexdigest()}
