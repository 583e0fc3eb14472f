"""One tile's or strip's bytes to samples. Damage is an error, and no stream may be larger than its tile."""

import contextlib

import imagecodecs
import numpy as np
import tifffile
from tifffile import COMPRESSION, PHOTOMETRIC

from pathembed.dicom_io.codecs import jpeg, jpeg2000, jpegxl
from pathembed.dicom_io.codecs.ycbcr import ycbcr_to_rgb
from pathembed.dicom_io.errors import DicomError
from pathembed.pathology.source import Size
from pathembed.pathology.sources.tiff.pages import Page

_JPEG = (COMPRESSION.JPEG, COMPRESSION.JPEG_LOSSY, COMPRESSION.ALT_JPEG)
_JPEG_2000 = (33003, 33004, 33005, COMPRESSION.JPEG2000)
_JPEG_XL = (COMPRESSION.JPEGXL, COMPRESSION.JPEGXL_DNG)
_SIZED_BY_US = (COMPRESSION.WEBP, COMPRESSION.PNG, COMPRESSION.JPEGXR, COMPRESSION.JPEGXR_NDPI)
_OF_BYTES = (
    *(COMPRESSION.NONE, COMPRESSION.LZW, COMPRESSION.ADOBE_DEFLATE, COMPRESSION.DEFLATE, COMPRESSION.PACKBITS),
    *(COMPRESSION.LZMA, COMPRESSION.ZSTD, COMPRESSION.ZSTD_DEPRECATED),
)


def undecodable(page: Page) -> str | None:
    """What keeps a page's pixels from being decoded here."""
    tags = page.tags
    is_jpeg, is_image = tags.compression in _JPEG, tags.compression in (*_JPEG, *_JPEG_2000, *_JPEG_XL, *_SIZED_BY_US)
    if not is_image and tags.compression not in _OF_BYTES:
        return f"the compression {name_of(tags.compression)}"
    if tags.photometric not in (*range(4), PHOTOMETRIC.YCBCR):
        return f"the colour model {name_of(tags.photometric)}"
    may_be_ycbcr = is_jpeg or tags.photometric == PHOTOMETRIC.YCBCR or _is_jpeg2000_of_vips(page)
    if tags.bitspersample not in ((8,) if may_be_ycbcr else (8, 16)):
        return f"samples of {tags.bitspersample} bits"
    if tags.photometric == PHOTOMETRIC.YCBCR and (tags.planarconfig != 1 or not is_image):
        return "YCbCr outside JPEG"
    if is_jpeg and tags.planarconfig == 1 and tags.samplesperpixel not in (1, 3):
        return "JPEG with alpha"
    if not is_image and (tags.predictor not in (1, 2) or tags.fillorder != 1):
        return "a rare predictor or order of bits"
    return "tiles in three dimensions" if tags.tiledepth != 1 else None


def _is_jpeg2000_of_vips(page: Page) -> bool:
    """By default libvips codes YCbCr as if it were RGB, and marks that nowhere. It alone names no software."""
    return page.tags.compression == 33004 and not page.file[0].tags.software


def name_of(code: object) -> str:
    return getattr(code, "name", str(code))


class Decoder:
    """For a page that is not `undecodable`. It gives [rows,columns,samples], with YCbCr already made RGB."""

    def __init__(self, page: Page, segment_size: Size) -> None:
        tags, self._size = page.tags, segment_size
        self._compression, self._predictor = tags.compression, tags.predictor
        self._samples = int(tags.samplesperpixel) if tags.planarconfig == 1 else 1
        self._type = np.dtype(f"{tags.parent.byteorder}u{tags.bitspersample // 8}")
        self._tagged_ycbcr = tags.photometric == PHOTOMETRIC.YCBCR
        # Aperio's own code for YCbCr, under which Bio-Formats stores RGB.
        self._is_aperio_ycbcr = tags.compression == 33003 and page.file[0].tags.is_svs
        self._is_vips = _is_jpeg2000_of_vips(page)
        self.belies_rgb_tag = False  # for the owner to set, where `is_in_doubt`
        self._tables = bytes(tags.jpegtables or b"").rstrip(b"\0")[:-2]
        self._ndpi_header = tags.jpegheader
        self.row_bytes = segment_size[0] * self._samples * self._type.itemsize

    def __call__(self, data: bytes, needed: Size) -> np.ndarray:
        """`needed` is the part inside the image, which is all that some writers store."""
        if self._compression in _OF_BYTES:
            return self._bytes(data, needed)
        if stream := self._jpeg_in(data):
            samples = self._jpeg(stream)
        elif self._compression in _JPEG_2000:
            samples = self._jpeg2000(data)
        elif self._compression in _JPEG_XL:
            samples = imagecodecs.jpegxl_decode(data, 0, keeporientation=True)
        else:
            samples = self._sized(data, needed)
        samples = np.atleast_3d(samples)
        rows, columns, count = samples.shape
        if columns < needed[0] or rows < needed[1] or (count, samples.itemsize) != (self._samples, self._type.itemsize):
            raise ValueError(f"it holds {columns} x {rows} pixels of {count} {samples.dtype} samples")
        return samples

    @property
    def may_be_in_doubt(self) -> bool:
        is_jpeg = self._compression in (*_JPEG, *_JPEG_XL)
        return (is_jpeg or self._is_vips) and not self._tagged_ycbcr and self._samples >= 3

    def is_in_doubt(self, data: bytes) -> bool:
        """Whether only the samples can tell if this tile is RGB, as its tag says."""
        with contextlib.suppress(DicomError, ValueError):  # damage is reported when the tile is decoded
            if stream := self._jpeg_in(data):
                return jpeg.contradicts_rgb_tag(jpeg.read_header(stream))
        return self._is_vips

    def shared_header(self, data: bytes) -> jpeg.SharedHeader | None:
        """For tiles like this one, if it is a whole tile of colour JPEG."""
        if self._compression not in _JPEG or self._ndpi_header or self._samples != 3:
            return None
        return jpeg.SharedHeader.of(data, self._size, self._is_tagged_rgb, self._whole_jpeg(data))

    @property
    def _is_tagged_rgb(self) -> bool:
        return not (self._tagged_ycbcr or self.belies_rgb_tag)

    def _require_fit(self, width: int, height: int) -> None:
        if width > self._size[0] + 15 or height > self._size[1] + 15:  # some round up to whole blocks
            raise ValueError(f"it claims {width} x {height} pixels, in place of {self._size[0]} x {self._size[1]}")

    def _bytes(self, data: bytes, needed: Size) -> np.ndarray:
        if self._compression != COMPRESSION.NONE:
            data = tifffile.TIFF.DECOMPRESSORS[self._compression](data, out=self.row_bytes * self._size[1])
        if len(data) < self.row_bytes * needed[1]:
            raise ValueError(f"it holds {len(data):,} bytes of pixels, in place of {self.row_bytes * needed[1]:,}")
        samples = np.ndarray((needed[1], self._size[0], self._samples), self._type, data)
        samples = samples.astype(self._type.newbyteorder("="), copy=False)
        is_differenced = self._predictor == 2 and self._compression != COMPRESSION.NONE
        return imagecodecs.delta_decode(samples, axis=1) if is_differenced else samples

    def _jpeg_in(self, data: bytes) -> bytes | None:
        """The JPEG that a tile is, or that it was recompressed from."""
        if self._compression in _JPEG_XL:
            self._require_fit(*jpegxl.read_size(data))
            return jpegxl.original_jpeg(data)
        return self._whole_jpeg(data) if self._compression in _JPEG else None

    def _whole_jpeg(self, data: bytes) -> bytes:
        if self._ndpi_header:  # one large JPEG, cut at its restart markers
            return self._ndpi_header + data[:-2] + b"\xff\xd9"
        return self._tables + data[2:] if self._tables else data

    def _jpeg(self, data: bytes) -> np.ndarray:
        header = jpeg.read_header(data)
        self._require_fit(header.width, header.height)
        return jpeg.decode(data, header, self._is_tagged_rgb)

    def _jpeg2000(self, data: bytes) -> np.ndarray:
        header = jpeg2000.read_header(data)
        self._require_fit(header.width, header.height)
        if header.signed or (header.components, header.bits) != (self._samples, 8 * self._type.itemsize):
            raise ValueError(f"it has {header.components} samples of {header.bits} bits")
        samples = imagecodecs.jpeg2k_decode(data, planar=False)
        is_ycbcr = (self._tagged_ycbcr or self._is_aperio_ycbcr) and not header.decodes_to_rgb
        if (is_ycbcr or self.belies_rgb_tag) and header.components >= 3 and header.bits == 8:
            samples[..., :3] = ycbcr_to_rgb(samples[..., :3])
        return samples

    def _sized(self, data: bytes, needed: Size) -> np.ndarray:
        """The decoder refuses a stream that does not fit the array it is given."""
        # WebP leaves out an alpha that is all opaque.
        options = {"hasalpha": self._samples == 4} if self._compression == COMPRESSION.WEBP else {}

        def decode(size: Size) -> np.ndarray:
            out = np.empty((size[1], size[0], self._samples)[: 2 + (self._samples > 1)], self._type.newbyteorder("="))
            return np.asarray(tifffile.TIFF.DECOMPRESSORS[self._compression](data, out=out, **options))

        try:
            return decode(self._size)
        except ValueError:
            return decode(needed)
