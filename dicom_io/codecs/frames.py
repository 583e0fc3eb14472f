"""One frame's bytes to RGB pixels, with the colour converted exactly once."""

import contextlib
import zlib
from collections.abc import Callable
from typing import NamedTuple

import imagecodecs
import numpy as np
from numpy.typing import NDArray
from pydicom.pixels.processing import apply_color_lut

from pathembed.dicom_io.codecs import jpeg, jpeg2000, jpegxl, syntaxes
from pathembed.dicom_io.codecs.syntaxes import Codec
from pathembed.dicom_io.codecs.ycbcr import ycbcr_to_rgb
from pathembed.dicom_io.errors import DamagedFrameError, DicomError, FrameFormatError
from pathembed.dicom_io.instance import Instance

Pixels = NDArray[np.uint8]

_CONVERT_WHEN_DECOMPRESSED = (Codec.JPEG, Codec.JPEG_2000, Codec.JPEG_XL)
_GREY = ("", "MONOCHROME1", "MONOCHROME2")
_PALETTE = "PALETTE COLOR"
_COLOUR = ("", "RGB", "YBR_FULL", "YBR_FULL_422", "YBR_PARTIAL_422", "YBR_PARTIAL_420", "YBR_ICT", "YBR_RCT", "XYB")


class Frame(NamedTuple):
    instance: Instance
    index: int  # type: ignore[assignment]  # from 0
    data: bytes
    declared: Codec | None  # what it was labelled as on arrival
    fragmented: bool = False


class FrameLayout:
    """What an instance's header says of each frame; read once, since datasets are slow to query."""

    def __init__(self, instance: Instance, belies_rgb_tag: bool = False) -> None:
        self.instance = instance
        self.height, self.width = instance.size("Rows"), instance.size("Columns")
        self.samples = instance.size("SamplesPerPixel")
        self.planar = instance.number("PlanarConfiguration") == 1
        self.photometric = instance.text("PhotometricInterpretation").upper()
        self.tagged_rgb = self.photometric == "RGB" and not belies_rgb_tag
        self.stored = syntaxes.declared(instance.transfer_syntax)
        self.native_bytes = self.height * self.width * self.samples
        form = instance.uid, self.height, self.width, self.samples, self.planar, self.photometric, self.stored
        self.signature = repr(form)  # text keeps its hash
        if self.photometric not in (*_COLOUR, *_GREY, _PALETTE):
            raise DicomError(
                f"Instance {instance.uid} has the photometric interpretation {self.photometric[:40]}. "
                "Export it as RGB, YBR, MONOCHROME or PALETTE COLOR."
            )


def needs_palette(instance: Instance) -> bool:
    return instance.text("PhotometricInterpretation").upper() == _PALETTE


def depends_on_stored_form(frame: Frame) -> bool:
    """Whether these could be YCbCr samples as stored, or RGB ones that the store decompressed under the old tag."""
    layout = FrameLayout(frame.instance)
    full_size = len(frame.data) >= layout.native_bytes
    return _tagged_ycbcr(layout) and full_size and codec_of(frame, layout) is Codec.NATIVE


def contradicts_rgb_tag(frame: Frame) -> bool:
    instance, data = frame.instance, frame.data
    if instance.text("PhotometricInterpretation").upper() != "RGB" or frame.declared is Codec.NATIVE:
        return False
    if data.startswith(jpegxl.CONTAINER) and jpegxl.read_size(data) == (
        instance.size("Columns"),
        instance.size("Rows"),
    ):
        data = jpegxl.original_jpeg(data) or data
    with contextlib.suppress(FrameFormatError):
        return syntaxes.sniff(data) is Codec.JPEG and jpeg.contradicts_rgb_tag(jpeg.read_header(data))
    return False


def is_native_422(instance: Instance) -> bool:
    is_native = syntaxes.declared(instance.transfer_syntax) in (Codec.NATIVE, Codec.DEFLATE)
    return is_native and "422" in instance.text("PhotometricInterpretation")


def decode_frame(frame: Frame, layout: FrameLayout) -> Pixels:
    """[Rows,Columns,3]."""
    try:
        samples, is_ycbcr = _DECODERS[codec_of(frame, layout)](frame.data, layout)
    except (DicomError, RuntimeError, ValueError, zlib.error) as error:
        raise (FrameFormatError if isinstance(error, FrameFormatError) else DamagedFrameError)(
            f"Frame {frame.index + 1} of instance {frame.instance.uid} cannot be decoded: {error}. "
            "Store the instance again, as JPEG, JPEG 2000, JPEG XL, JPEG-LS, RLE or uncompressed."
        ) from error
    samples = samples.reshape(layout.height, layout.width, -1)
    if samples.shape[2] == 3:
        return ycbcr_to_rgb(samples, partial="PARTIAL" in layout.photometric) if is_ycbcr else samples
    if layout.photometric == _PALETTE:
        return _from_palette(samples[..., 0], layout.instance)
    return np.repeat(255 - samples if layout.photometric == "MONOCHROME1" else samples, 3, axis=2)


def decoder_like(first: Frame, belies_rgb_tag: bool) -> Callable[[Frame], Pixels]:
    """`decode_frame` for frames of the same instance. JPEG that is labelled and headed as this one skips the checks."""
    layout, shared = FrameLayout(first.instance, belies_rgb_tag), None
    if (first.declared or layout.stored) is Codec.JPEG is syntaxes.sniff(first.data):
        shared = jpeg.SharedHeader.of(first.data, (layout.width, layout.height), layout.tagged_rgb)

    def decode(frame: Frame) -> Pixels:
        pixels = shared.decode(frame.data) if shared and frame.declared is first.declared else None
        return decode_frame(frame, layout) if pixels is None else pixels

    return decode


def codec_of(frame: Frame, layout: FrameLayout) -> Codec:
    label = frame.declared or layout.stored
    sizes = (
        {layout.native_bytes, layout.native_bytes * 2 // 3} if "422" in layout.photometric else {layout.native_bytes}
    )
    fits_native = len(frame.data) in sizes | {size + size % 2 for size in sizes}
    if label is Codec.OTHER and frame.declared:
        return label
    if fits_native and label in (Codec.NATIVE, Codec.DEFLATE):
        return Codec.NATIVE  # whatever its first pixels happen to spell
    if sniffed := syntaxes.sniff(frame.data):
        return sniffed
    return Codec.NATIVE if not frame.declared and (fits_native or not label) else label or Codec.NATIVE


_Decoded = tuple[Pixels, bool]  # samples, and whether they are still YCbCr


def _tagged_ycbcr(layout: FrameLayout) -> bool:
    return layout.photometric.startswith(("YBR_FULL", "YBR_PARTIAL"))


def _require_size(layout: FrameLayout, width: int, height: int, components: int = 1, bits: int = 8) -> None:
    if (width, height) != (layout.width, layout.height) or components not in (1, 3) or bits != 8:
        raise DamagedFrameError(
            f"it is {width} x {height} with {components} samples of {bits} bits, where the header says "
            f"{layout.width} x {layout.height} with {layout.samples} of 8"
        )


def _interleaved(flat: Pixels, layout: FrameLayout, planar: bool) -> Pixels:
    return np.moveaxis(flat.reshape(layout.samples, layout.height, layout.width), 0, -1) if planar else flat


def _native(data: bytes, layout: FrameLayout) -> _Decoded:
    flat = np.frombuffer(data, np.uint8)
    if "422" in layout.photometric and len(flat) == layout.height * layout.width * 2 and layout.width % 2 == 0:
        pairs = flat.reshape(-1, 4)  # Y Y Cb Cr
        return pairs[:, [0, 2, 3, 1, 2, 3]], True
    if len(flat) - layout.native_bytes not in (0, layout.native_bytes % 2):
        raise FrameFormatError(f"it has {len(flat)} bytes, where uncompressed pixels need {layout.native_bytes}")
    # A store that decompresses these gives interleaved RGB, while its metadata still describes the original.
    converted = layout.stored in _CONVERT_WHEN_DECOMPRESSED
    samples = _interleaved(flat[: layout.native_bytes], layout, layout.planar and not converted)
    return samples, _tagged_ycbcr(layout) and not converted


def _deflate(data: bytes, layout: FrameLayout) -> _Decoded:
    return _native(zlib.decompressobj(-zlib.MAX_WBITS).decompress(data, layout.native_bytes + 2), layout)


def _jpeg(data: bytes, layout: FrameLayout) -> _Decoded:
    header = jpeg.read_header(data)
    _require_size(layout, header.width, header.height, header.components, header.bits)
    if header.is_jpeg_ls:
        if b"\xff\xd9" not in data[-16:]:  # the decoder would take seconds to find that out
            raise DamagedFrameError("it is cut off")
        samples = imagecodecs.jpegls_decode(data)
        planar = samples.ndim == 3 and samples.shape != (layout.height, layout.width, 3)
        return np.moveaxis(samples, 0, -1) if planar else samples, _tagged_ycbcr(layout)
    return jpeg.decode(data, header, layout.tagged_rgb), False


def _jpeg2000(data: bytes, layout: FrameLayout) -> _Decoded:
    header = jpeg2000.read_header(data)
    _require_size(layout, header.width, header.height, header.components, header.bits)
    if header.signed:
        raise DamagedFrameError("its samples are signed")
    is_ycbcr = layout.photometric.startswith("YBR") and header.components == 3 and not header.decodes_to_rgb
    if is_ycbcr and layout.photometric == "YBR_RCT":
        raise DamagedFrameError("it is tagged YBR_RCT but has no colour transform, so its colours are unknown")
    return imagecodecs.jpeg2k_decode(data, planar=False), is_ycbcr


def _jpegxl(data: bytes, layout: FrameLayout) -> _Decoded:
    _require_size(layout, *jpegxl.read_size(data))
    if original := jpegxl.original_jpeg(data):
        return _jpeg(original, layout)
    samples = imagecodecs.jpegxl_decode(data, 0, keeporientation=True)
    _require_size(
        layout, layout.width, layout.height, samples.size // (layout.width * layout.height), samples.itemsize * 8
    )
    return samples, False  # a codestream states its own colour space, and the decoder gives RGB


def _rle(data: bytes, layout: FrameLayout) -> _Decoded:
    """PS3.5 annex G: one PackBits segment for each sample, whatever the planar configuration says."""
    count, *offsets = np.frombuffer(data[:64], "<u4").tolist()
    size = layout.height * layout.width
    if count != layout.samples or len(offsets) != 15:
        raise FrameFormatError(f"it has {count} RLE segments for {layout.samples} samples")
    bounds = zip(offsets[:count], [*offsets[1:count], len(data)], strict=True)
    planes = [bytes(imagecodecs.packbits_decode(data[start:end], out=size + 128)) for start, end in bounds]
    if any(len(plane) - size not in (0, 1) for plane in planes):
        raise DamagedFrameError("an RLE segment has the wrong length")
    return np.stack([np.frombuffer(plane, np.uint8, size) for plane in planes], axis=-1), _tagged_ycbcr(layout)


def _unknown(data: bytes, layout: FrameLayout) -> _Decoded:
    raise FrameFormatError(f"its transfer syntax, {layout.instance.transfer_syntax or 'unknown'}, is not supported")


_DECODERS = {
    Codec.NATIVE: _native,
    Codec.DEFLATE: _deflate,
    Codec.JPEG: _jpeg,
    Codec.JPEG_LS: _jpeg,
    Codec.JPEG_2000: _jpeg2000,
    Codec.JPEG_XL: _jpegxl,
    Codec.RLE: _rle,
    Codec.OTHER: _unknown,
}


def _from_palette(indices: Pixels, instance: Instance) -> Pixels:
    try:
        table = apply_color_lut(np.arange(256, dtype=np.uint8), instance.dataset)[:, :3]
    except Exception as error:  # pydicom's errors have no common base
        raise DicomError(f"The palette of instance {instance.uid} is missing or damaged. Export it as RGB.") from error
    return np.asarray(table >> 8 if table.max() > 255 else table, np.uint8)[indices]
