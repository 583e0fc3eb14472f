"""DICOM headers from a store's JSON, from a stream and from files, taken as far as pixels and the report."""

import copy
import json
import re

import orjson
import pydicom
from pydicom import uid
from pydicom.encaps import encapsulate, encapsulate_extended

from pathembed.dicom_io.codecs.frames import Frame, FrameLayout, decode_frame
from pathembed.dicom_io.errors import DicomError, RefusedError
from pathembed.dicom_io.files import FileSeries
from pathembed.dicom_io.header import PIXEL_GROUP, read_streamed_header
from pathembed.dicom_io.instance import Instance, values_of
from pathembed.dicom_io.positions import positions_in_dataset, positions_in_json
from pathembed.dicom_io.pyramid import pyramid_of
from pathembed.dicom_io.report import describe
from pathembed.dicom_io.series import Series
from pathembed.dicom_io.web.client import _store_failure
from pathembed.dicom_io.web.json_reader import to_dataset
from tests.fuzz.mutations import STRICT_JSON, mutated_bytes, mutated_json
from tests.fuzz.rounds import fuzz
from tests.support.dicom import PLAIN_SRGB, TISSUE, as_jpeg, file_bytes, frames_of, photograph, slide, sparse, split

PIXELS = TISSUE[200:216, 300:316]
VRS = ["AE", "AT", "CS", "DA", "DS", "FD", "FL", "IS", "LO", "OB", "OW", "PN", "SL", "SQ", "UI", "UL", "UN", "US", "UV"]
WORDS = [*VRS, "Value", "InlineBinary", "BulkDataURI", "PALETTE COLOR", "YBR_FULL_422", "LABEL", "US or SS"]
# Attributes that the product reads and these slides lack.
TAGS = ["00020010", "00083002", "00080019", "00200242", "00209161", "00209163", "00209228", "00280030", "00480302"]
UIDS = {"StudyInstanceUID": "1.2", "SeriesInstanceUID": "1.3", "FrameOfReferenceUID": "1.4", "profile": PLAIN_SRGB}


def level(pixels=PIXELS, encode=None, syntax=None, **changes):
    return slide(pixels, encode, syntax, (8, 8), **UIDS | {"SOPInstanceUID": "1.5"} | changes)


def concatenation():
    parts = split(level(), 1, 3)
    for number, part in enumerate(parts):
        part.SOPInstanceUID, part.ConcatenationUID = f"1.6.{number}", "1.6"
    return parts


def fragmented(table):
    instance = level(encode=as_jpeg)
    instance.PixelData = encapsulate(frames_of(instance), fragments_per_frame=2, has_bot=table)
    return instance


def with_extended_table():
    instance = level(encode=as_jpeg)
    data, instance.ExtendedOffsetTable, instance.ExtendedOffsetTableLengths = encapsulate_extended(frames_of(instance))
    instance.PixelData = data
    return instance


SPARSE = sparse(level(), [3, 0, 1])
SERIES = [
    [level(), level(PIXELS[::2, ::2], mpp=1, SOPInstanceUID="1.7")],
    [level(), level(SOPInstanceUID="1.7")],
    concatenation(),
    [SPARSE],
    [photograph(PIXELS[:8, :8], SOPInstanceUID="1.5", **UIDS)],
]
FILES = [
    file_bytes(each)
    for each in (
        level(profile=None),
        level(syntax=uid.ImplicitVRLittleEndian),
        level(syntax=uid.DeflatedExplicitVRLittleEndian),
        level(encode=as_jpeg),
        fragmented(table=True),
        fragmented(table=False),
        with_extended_table(),
        SPARSE,
    )
]


def as_json(instance):
    return {tag: value for tag, value in instance.to_json_dict().items() if tag != "7FE00010"}


class InMemory(Series):
    def __init__(self, instances, positions):
        self.instances, self.positions = instances, positions

    def frames(self, instance, indices, uncompressed=False):
        return [Frame(instance, index, bytes(8 * 8 * 3), None) for index in indices]

    def frame_groups(self, instance):
        return values_of(instance.dataset, "PerFrameFunctionalGroupsSequence")

    def own_profile(self, instance):
        return instance.profile if isinstance(instance.profile, bytes) else None

    def positions(self, instance):
        raise NotImplementedError


def use(series):
    """What `check` and a slide run ask of a series. A refusal by the first must not hide a fault in the second."""
    try:
        orjson.dumps(describe(series))
    finally:
        levels = pyramid_of(series.instances).levels
        for each in levels:
            assert min(each.downsample_from(levels[0])) > 0
            series.profile(each)
            for part in () if each.is_tiled_full else each.parts:
                positions = series.positions(part)
                assert positions is None or positions.shape == (part.frame_count, 2)
            instance, index = each.locate(each.frame_count - 1)
            (frame,) = series.frames(instance, [index])
            assert decode_frame(frame, FrameLayout(instance)).shape == (each.tile_height, each.tile_width, 3)


def _own_vr(tag):
    return pydicom.datadict.dictionary_VR(int(tag, 16)) if len(tag) == 8 else "UN"


def _has_items(attribute):
    return attribute.get("vr") == "SQ" and all(isinstance(each, dict) and each for each in attribute["Value"])


def mutated_attribute(random, documents):
    """Gives one attribute, at any depth, another VR and value at once."""
    documents = copy.deepcopy(documents)
    holder = random.choice(documents)
    tag = random.choice([*holder, *TAGS])
    while _has_items(holder.get(tag, {})) and random.random() < 0.8:
        holder = random.choice(holder[tag]["Value"])
        tag = random.choice(list(holder))
        if not isinstance(holder[tag], dict):
            break
    values = [random.choice(STRICT_JSON)] * random.choice([1, 1, 2])
    holder[tag] = {"vr": random.choice([*VRS, *[_own_vr(tag)] * 19]), "Value": values}
    return documents


def test_json_metadata():
    series = [[as_json(each) for each in instances] for instances in SERIES]

    def make(random):
        documents = random.choice(series)
        if random.random() < 0.5:
            documents = mutated_attribute(random, documents)
            return mutated_attribute(random, documents) if random.random() < 0.3 else documents
        changed = random.choice(documents)
        return [mutated_json(random, each, STRICT_JSON, WORDS) if each is changed else each for each in documents]

    def parse(documents):
        sources = {Instance(to_dataset(each)): each for each in documents}
        use(InMemory(list(sources), lambda instance: positions_in_json(sources[instance], instance)))

    fuzz(700, make, parse, DicomError)


def test_json_positions():
    document = as_json(SPARSE)
    instance, groups = Instance(to_dataset(document)), {"52009230": document["52009230"]}

    def parse(document):
        if (positions := positions_in_json(document, instance)) is not None:
            planes = [frame["0048021A"]["Value"][0] for frame in document["52009230"]["Value"]]
            stated = [[float(plane[tag]["Value"][0]) for tag in ("0048021E", "0048021F")] for plane in planes]
            assert (positions + 1).tolist() == stated

    fuzz(2000, lambda random: mutated_json(random, groups, STRICT_JSON), parse, DicomError)


def mutated_file(random):
    data = random.choice(FILES)
    if random.random() < 0.3:
        at = random.choice([match.start() for match in re.finditer("|".join(VRS).encode(), data)])
        return data[:at] + random.choice(VRS).encode() + data[at + 2 :]
    start = random.choice([128, random.randrange(len(data)), max(128, data.find(b"\xe0\x7f"))])
    return data[:start] + mutated_bytes(random, data[start:], [b"\xfe\xff\x00\xe0", b"\xfe\xff\xdd\xe0", b"\\", b"SQ"])


def test_streamed_headers():
    def parse(data):
        chunks = (data[start : start + 500] for start in range(0, len(data), 500))
        instance = Instance(read_streamed_header(chunks, PIXEL_GROUP))
        use(InMemory([instance], lambda instance: positions_in_dataset(instance.dataset, instance)))

    fuzz(600, mutated_file, parse, DicomError)


def test_files(tmp_path):
    def parse(data):
        (path := tmp_path / "slide.dcm").write_bytes(data)
        use(FileSeries([path]))

    fuzz(700, mutated_file, parse, DicomError)


def test_a_damaged_frame_index_never_gives_another_frame(tmp_path):
    """Only offset tables and item headers are changed, so a frame that is read must be the right one."""
    path = tmp_path / "slide.dcm"

    def read(data, index):
        path.write_bytes(data)
        series = FileSeries([path])
        (frame,) = series.frames(series.instances[0], [index])
        return decode_frame(frame, FrameLayout(frame.instance)).tobytes()

    instances = [level(encode=as_jpeg), fragmented(table=True), fragmented(table=False), with_extended_table()]
    files = [file_bytes(each) for each in instances]
    tiles = [read(files[0], index) for index in range(4)]

    def make(random):
        data = bytearray(random.choice(files))
        pixels = data.find(b"\xe0\x7f")
        items = [pixels + match.start() for match in re.finditer(b"\xfe\xff\x00\xe0", data[pixels:])]
        lengths = [item + 4 for item in items]
        at = random.choice([*range(pixels + 8, items[1], 4), *lengths])
        # The distance to another item leaves a structure that still parses.
        distance = abs(random.choice(items[1:]) - random.choice([items[1], at + 4]))
        data[at : at + 4] = random.choice([distance, distance, 0, random.getrandbits(32)]).to_bytes(4, "little")
        return bytes(data), random.randrange(4)

    def parse(given):
        assert read(*given) == tiles[given[1]]

    fuzz(300, make, parse, DicomError)


def test_answers_to_storing():
    item = {"00081155": {"vr": "UI", "Value": ["1.5"]}, "00081197": {"vr": "US", "Value": [272]}}
    answers = [{tag: {"vr": "SQ", "Value": [item]}} for tag in ("00081198", "00081199")]

    def make(random):
        answer = random.choice(answers)
        if random.random() < 0.3:
            return mutated_bytes(random, orjson.dumps(answer), [b"<NativeDicomModel"])
        text = json.dumps(mutated_json(random, answer, STRICT_JSON, WORDS, may_nest=False)).encode()
        return text.replace(b"272", b"[" * 1000 + b"]" * 1000) if random.random() < 0.05 else text

    def parse(answer):
        if problem := _store_failure(answer):
            raise RefusedError(problem)

    fuzz(2000, make, parse, DicomError)
