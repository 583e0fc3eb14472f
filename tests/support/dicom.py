"""Known pixels as DICOM instances."""

import copy
import io

import imagecodecs
import numpy as np
from PIL import ImageCms
from pydicom import uid
from pydicom.dataset import Dataset, FileMetaDataset
from pydicom.encaps import encapsulate, generate_frames

from pathembed.model.synthetic_tissue import draw_tissue
from pathembed.pathology import colour

TISSUE = draw_tissue(700, 520, seed=11)
WIDE_GAMUT = colour._target_profile("ROMMRGB")
PLAIN_SRGB = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def dataset(**attributes):
    result = Dataset()
    result.update({keyword: value for keyword, value in attributes.items() if value is not None})
    return result


def cut_into_tiles(pixels, width, height):
    rows, columns = -(-pixels.shape[0] // height), -(-pixels.shape[1] // width)
    canvas = np.full((rows * height, columns * width, *pixels.shape[2:]), 250, pixels.dtype)
    canvas[: pixels.shape[0], : pixels.shape[1]] = pixels
    return [tile.copy() for row in np.split(canvas, rows) for tile in np.split(row, columns, axis=1)]


def as_jpeg(tile):
    return imagecodecs.jpeg8_encode(tile, level=98, subsampling="444" if tile.ndim == 3 else None)


def slide(
    pixels=TISSUE, encode=None, syntax=None, tile=(200, 160), profile=WIDE_GAMUT, mpp=0.5, beside=None, **changes
):
    """A fully tiled level that meets every requirement. A change to None removes the attribute."""
    height, width = pixels.shape[:2]
    frames = [(encode or np.ndarray.tobytes)(each) for each in cut_into_tiles(pixels, *tile)]
    syntax = uid.UID(syntax or (uid.JPEGBaseline8Bit if encode else uid.ExplicitVRLittleEndian))
    spacing = [round(mpp / 1000, 10)] * 2 if mpp else None
    shared = ("StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID")
    attributes = dict(
        {keyword: beside.get(keyword) if beside else uid.generate_uid() for keyword in shared},
        SOPClassUID=uid.VLWholeSlideMicroscopyImageStorage,
        SOPInstanceUID=uid.generate_uid(),
        Modality="SM",
        PatientID="case-7",
        PatientName="Drawn^Tissue",
        InstanceNumber=1,
        ImageType=["DERIVED", "PRIMARY", "VOLUME", "NONE"],
        DimensionOrganizationType="TILED_FULL",
        TotalPixelMatrixColumns=width,
        TotalPixelMatrixRows=height,
        TotalPixelMatrixOriginSequence=[dataset(XOffsetInSlideCoordinateSystem=20, YOffsetInSlideCoordinateSystem=40)],
        ImageOrientationSlide=[0, -1, 0, -1, 0, 0],
        ImagedVolumeWidth=width * (mpp or 1) / 1000,
        ImagedVolumeHeight=height * (mpp or 1) / 1000,
        SharedFunctionalGroupsSequence=[dataset(PixelMeasuresSequence=[dataset(PixelSpacing=spacing)])],
        OpticalPathSequence=[dataset(OpticalPathIdentifier="bright", ICCProfile=profile)],
        NumberOfFrames=len(frames),
        Columns=tile[0],
        Rows=tile[1],
        SamplesPerPixel=3 if pixels.ndim == 3 else 1,
        PhotometricInterpretation="RGB" if pixels.ndim == 3 else "MONOCHROME2",
        PlanarConfiguration=0 if pixels.ndim == 3 else None,
        BitsAllocated=8,
        BitsStored=8,
        HighBit=7,
        PixelRepresentation=0,
    )
    instance = dataset(**attributes | changes)
    instance.file_meta = FileMetaDataset()
    instance.file_meta.TransferSyntaxUID = syntax
    instance.add_new("PixelData", "OB", b"".join(frames) if is_native(instance) else encapsulate(frames))
    instance["PixelData"].is_undefined_length = not is_native(instance)
    return instance


def photograph(pixels=TISSUE, sop_class=uid.VLMicroscopicImageStorage, **changes):
    """One untiled frame, as from a microscope's camera."""
    tiling = ("NumberOfFrames", "DimensionOrganizationType", "TotalPixelMatrixColumns", "TotalPixelMatrixRows")
    return slide(pixels, tile=pixels.shape[1::-1], SOPClassUID=sop_class, **dict.fromkeys(tiling) | changes)


def is_native(instance):
    return instance.file_meta.TransferSyntaxUID in uid.UncompressedTransferSyntaxes


def frames_of(instance):
    count = int(instance.get("NumberOfFrames") or 1)
    if not is_native(instance):
        return list(generate_frames(instance.PixelData, number_of_frames=count))
    size = len(instance.PixelData) // count
    return [instance.PixelData[start * size : (start + 1) * size] for start in range(count)]


def split(whole, *sizes):
    """A concatenation whose parts have these numbers of frames."""
    frames, concatenation, parts = frames_of(whole), uid.generate_uid(), []
    for index, size in enumerate(sizes):
        part, offset = copy.deepcopy(whole), sum(sizes[:index])
        own = frames[offset : offset + size]
        part.update(
            dataset(
                SOPInstanceUID=uid.generate_uid(),
                ConcatenationUID=concatenation,
                InConcatenationNumber=index + 1,
                ConcatenationFrameOffsetNumber=offset,
                NumberOfFrames=size,
            )
        )
        part.PixelData = b"".join(own) if is_native(whole) else encapsulate(own)
        parts.append(part)
    return parts


def sparse(whole, order):
    """The level with only these of its frames, in this order, each with its position."""
    level, frames = copy.deepcopy(whole), frames_of(whole)
    across = -(-whole.TotalPixelMatrixColumns // whole.Columns)
    planes = [
        dataset(
            ColumnPositionInTotalImagePixelMatrix=index % across * whole.Columns + 1,
            RowPositionInTotalImagePixelMatrix=index // across * whole.Rows + 1,
        )
        for index in order
    ]
    level.PerFrameFunctionalGroupsSequence = [dataset(PlanePositionSlideSequence=[plane]) for plane in planes]
    level.DimensionOrganizationType, level.NumberOfFrames = "TILED_SPARSE", len(order)
    level.PixelData = (b"".join if is_native(whole) else encapsulate)([frames[index] for index in order])
    return level


def write(path, instance):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(file_bytes(instance))
    return path


def series_suffix(instance):
    return f"/studies/{instance.StudyInstanceUID}/series/{instance.SeriesInstanceUID}"


def file_bytes(instance):
    file, syntax = io.BytesIO(), instance.file_meta.TransferSyntaxUID
    encoding = {} if syntax.is_transfer_syntax else {"implicit_vr": False, "little_endian": True}
    copy.deepcopy(instance).save_as(file, enforce_file_format=True, **encoding)
    return file.getvalue()


def cut(pixels, x, y, width=224, height=224):
    """The window as it should come out: RGB, and black beyond the edges."""
    inside = np.atleast_3d(pixels)[max(y, 0) : max(y + height, 0), max(x, 0) : max(x + width, 0)]
    window = np.zeros((height, width, 3), pixels.dtype)
    window[max(-y, 0) :, max(-x, 0) :][: inside.shape[0], : inside.shape[1]] = inside
    return window


def difference(a, b):
    return np.abs(np.asarray(a, float) - b).mean()
