"""One small input for each kind of fault, so that it does not take a lucky seed to meet it."""

import math
import zlib

import numpy as np
import pytest
from pydicom import uid

from pathembed.dicom_io.codecs import jpeg
from pathembed.dicom_io.codecs.frames import Frame, decode_frame
from pathembed.dicom_io.errors import DamagedFrameError, DicomError
from pathembed.dicom_io.files import FileSeries
from pathembed.dicom_io.header import read_streamed_header
from pathembed.dicom_io.instance import Instance
from pathembed.dicom_io.positions import positions_in_dataset, positions_in_json
from pathembed.dicom_io.pyramid import pyramid_of
from pathembed.dicom_io.web.json_reader import is_plain, to_dataset
from pathembed.pathology.errors import ImageError
from pathembed.pathology.sources.picture.decoding import decode_image
from pathembed.serving.jobs.errors import InvalidRequestError
from pathembed.serving.jobs.request.allowed_hosts import AllowedHosts
from pathembed.serving.jobs.request.parse import parse_request
from pathembed.serving.predict.request_schema import count_patches
from tests.fuzz.mutations import nested
from tests.fuzz.rounds import bounded_memory
from tests.fuzz.test_metadata import PIXELS, SPARSE, as_json, level
from tests.fuzz.test_pixels import ODD_JPEGS, frame_in
from tests.fuzz.test_requests import JOBS, POLICY
from tests.support.dicom import as_jpeg, file_bytes, sparse


@pytest.mark.parametrize("closing", [b"", b"\xff\xd9"], ids=["open", "closed"])
@pytest.mark.parametrize("form", ODD_JPEGS)
def test_an_oddity_does_not_hide_that_a_jpeg_is_cut_short(form, closing):
    data, layout = frame_in(form)
    whole = decode_frame(Frame(layout.instance, 0, data, None), layout)
    assert np.array_equal(whole, decode_image(data).pixels)
    with pytest.raises(DamagedFrameError):
        decode_frame(Frame(layout.instance, 0, data[:-100] + closing, None), layout)
    with pytest.raises(ImageError):
        decode_image(data[:-100] + closing)


def test_a_jpeg_strip_that_claims_billions_of_pixels():
    data = as_jpeg(PIXELS.copy())
    at = data.index(b"\xff\xc0") + 5
    with pytest.raises(DamagedFrameError, match="too short for 65000 x 65000"):
        jpeg.require_intact(data[:at] + (65000).to_bytes(2) * 2 + data[at + 4 :])


@pytest.mark.parametrize("value", [[1.5], [2**63], [True], [1, 9], "19"], ids=str)
def test_a_garbled_position_in_json_is_not_believed(value):
    document = as_json(SPARSE)
    document["52009230"]["Value"][0]["0048021A"]["Value"][0]["0048021E"]["Value"] = value
    assert positions_in_json(document, Instance(SPARSE)) is None


@pytest.mark.parametrize(("vr", "value"), [("LO", ""), ("FD", 1.5), ("SL", [1, 9]), ("OB", b"19")])
def test_a_garbled_position_in_a_header_is_refused(vr, value):
    instance = sparse(level(), [0, 1])
    instance.PerFrameFunctionalGroupsSequence[0].PlanePositionSlideSequence[0].add_new(0x0048021E, vr, value)
    with pytest.raises(DicomError, match="position for 1 of its 2"):
        positions_in_dataset(instance, Instance(instance))


@pytest.mark.parametrize("key", ["Value", "BulkDataURI", "InlineBinary"])
@pytest.mark.parametrize("vr", ["US", "DS", "PN", nested()], ids=["US", "DS", "PN", "nested"])
def test_a_deeply_nested_value_is_unreadable(vr, key):
    assert not is_plain(to_dataset({"00280010": {"vr": vr, key: nested()}})["Rows"])


def test_a_number_that_a_float_cannot_hold_exactly():
    with pytest.raises(DicomError, match="whole number"):
        Instance(to_dataset({"00280010": {"vr": "US", "Value": [1e300]}})).number("Rows")


def test_spacings_whose_ratio_is_zero():
    documents = [as_json(level()), as_json(level(PIXELS[::2, ::2], SOPInstanceUID="1.7"))]
    for document, spacing in zip(documents, [1e300, 1e-300], strict=True):
        document["52009229"]["Value"][0]["00289110"]["Value"][0]["00280030"]["Value"] = [spacing] * 2
    base, half = pyramid_of([Instance(to_dataset(each)) for each in documents]).levels
    assert half.downsample_from(base) == (2, 2)


def test_a_transfer_syntax_with_two_values_is_text():
    data = file_bytes(level()).replace(b"1.2.840.10008.1.2.1", b"1.2.840\\10008.1.2.1")
    assert Instance(read_streamed_header([data])).transfer_syntax == "1.2.840\\10008.1.2.1"


def test_a_length_in_a_file_is_not_allocated(tmp_path):
    data = file_bytes(level())
    at = data.index(b"\xe0\x7f\x10\x00") + 8
    (path := tmp_path / "slide.dcm").write_bytes(data[:at] + (4_000_000_000).to_bytes(4, "little") + data[at + 4 :])
    series = FileSeries([path])
    with bounded_memory(), pytest.raises(DicomError, match="cut off"):
        series.frames(series.instances[0], [0])


def test_a_frame_count_in_a_file_is_not_allocated(tmp_path):
    (path := tmp_path / "slide.dcm").write_bytes(file_bytes(level(NumberOfFrames=2**31 - 1)))
    series = FileSeries([path])
    with bounded_memory(), pytest.raises(DicomError, match="768 bytes of pixels"):
        series.frames(series.instances[0], [0])


def test_a_streamed_instance_that_inflates_to_gigabytes():
    data = file_bytes(level(syntax=uid.DeflatedExplicitVRLittleEndian))
    deflater, meta = zlib.compressobj(wbits=-15), data[: 144 + int.from_bytes(data[140:144], "little")]
    megabyte = deflater.compress(bytes(1 << 20)) + deflater.flush(zlib.Z_FULL_FLUSH)
    with bounded_memory(), pytest.raises(DicomError, match="inflates to over"):
        read_streamed_header([meta, megabyte * 4000, deflater.flush()])


def test_a_deeply_nested_extension_is_counted():
    assert count_patches({"patch_coordinates": [{}], "extensions": {"multiple_levels": nested()}}) == 1


@pytest.mark.parametrize(
    "change",
    [{"priority": math.nan}, {"parameters": {"all": nested()}}, {"priority": nested(), "Priority": nested()}],
    ids=["not a number", "nested", "nested twice"],
)
def test_job_values_that_cannot_be_compared_or_printed(change):
    with pytest.raises(InvalidRequestError):
        parse_request(JOBS[0] | change, AllowedHosts(POLICY, POLICY, {}))
