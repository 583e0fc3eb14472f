"""The bodies of :predict and of jobs, and the URLs in them. Nothing here connects."""

import base64
from types import SimpleNamespace

import pytest

from pathembed.dicom_io.dimse.client import Peer
from pathembed.dicom_io.errors import SeriesPathError
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.net.address import Address, HostList
from pathembed.net.credentials import bearer
from pathembed.net.policy import StorePolicy
from pathembed.pathology.errors import ImageError, ObjectPathError
from pathembed.pathology.storage.gcs_uri import ObjectPath
from pathembed.serving.jobs.errors import InvalidRequestError
from pathembed.serving.jobs.records import JobRequest
from pathembed.serving.jobs.request.allowed_hosts import AllowedHosts
from pathembed.serving.jobs.request.parse import parse_request
from pathembed.serving.predict.error_codes import CODES
from pathembed.serving.predict.instance_task import InstanceTask
from pathembed.serving.predict.request_schema import count_patches, parse_instance
from pathembed.serving.web.base64_text import decode_base64
from tests.fuzz.mutations import LOOSE_JSON, mutated_json, mutated_text
from tests.fuzz.rounds import fuzz
from tests.support.jobs import by_accession, dimse, job, web

ROOT = "https://store.invalid/web"
SERIES = f"{ROOT}/studies/1.2/series/1.3"
URLS = [SERIES, "http://me:p%40ss@[::1]:8042/studies/1.2/", "HTTP://Bücher.invalid:80/a%20b/./studies/1?b=c#d"]
PATCHES = {"patch_coordinates": [{"x_origin": 0, "y_origin": 10.0, "width": 224, "height": 224}]}
INSTANCES = [
    PATCHES
    | {
        "raw_image_bytes": "AAECAw==",
        "extensions": {
            "image_dimensions": {"width_px": 500, "height_px": 400},
            "transform_imaging_to_icc_profile": "SRGB",
        },
    },
    PATCHES
    | {
        "image_file_uri": "gs://bucket/a.png",
        "extensions": {
            "require_patches_fully_in_source_image": False,
            "ez_wsi_state": {
                "image": "AAEC",
                "patches": ["AAEC"],
                "source_image_width_px": 9,
                "source_image_height_px": 9,
            },
        },
    },
    *(
        PATCHES
        | {
            "dicom_path": {"series_path": SERIES, "instance_uids": ["1.4", "1.5"]},
            "bearer_token": "token",
            "extensions": {"multiple_levels": several},
        }
        for several in (True, False)
    ),
]
FRAMES = [{"sopInstanceUid": ["1.4"], "frames": [{"frameNumber": [1, 2]}]}, "1.5"]
STUDY = {"studyInstanceUid": "1.2", "series": [{"seriesInstanceUid": "1.3", "instances": FRAMES}]}
PARAMETERS = {"mpp": 0.5, "slideMpp": "0.25", "overlap": 8, "icc": "srgb", "all": True}
JOBS = [
    each | {"transactionID": "one"}
    for each in (
        job({"type": "DICOM_UID", "studies": [STUDY]}, web(ROOT, authType="Bearer", authID="token"), priority=3),
        job({"details": by_accession(["A1", 7])}, dimse("PACS"), dimse("OTHER", 104), parameters=PARAMETERS),
        job({"type": "PATIENT_ID", "patientId": "7"}, web("http://me:pass@store.invalid"), responseUri=f"{ROOT}?a=b"),
        job(
            {"type": "FHIR", "resources": [{"resourceType": "ImagingStudy", "id": "a-1"}]},
            [{"interface": "Algorithm"}, {"interface": "FHIR", "connectionDetails": {"uri": ROOT}}],
        ),
    )
]
JOB_WORDS = ["DIMSE", "FHIR", "DICOMweb", "DICOM_UID", "Basic", "type", "inputs", "port", "frame_number", *URLS]
POLICY = StorePolicy(hosts=HostList(["*.invalid", "127.0.0.1:104", "[::1]"]))


def test_predict_instances():
    def make(random):
        words = ["raw_image_bytes", "dicom_path", "multiple_levels", "image_dimensions", "\ud800"]
        return mutated_json(random, random.choice(INSTANCES), words=words)

    def parse(document):
        assert count_patches(document) >= 0
        instance = parse_instance(document)
        extensions, selection = instance.extensions, instance.dicom_path
        levels = len(selection.instance_uids) if selection and extensions.multiple_levels else 1
        assert count_patches(document) >= len(instance.origins) * levels
        task = InstanceTask(instance, SimpleNamespace(ignored_fields=[]))
        task.check_bounds(instance.origins, extensions.size or (300, 300), may_miss=True)
        bearer(instance.bearer_token)
        for text in [instance.raw_image_bytes, extensions.ez_wsi_state.image, *(extensions.ez_wsi_state.patches or ())]:
            decode_base64(text or "", "field")
        if selection:
            DicomPath.parse(selection.series_path)
        if instance.image_file_uri:
            ObjectPath.parse(instance.image_file_uri)

    fuzz(4000, make, parse, tuple(CODES))


def test_base64():
    def make(random):
        data = random.randbytes(random.randrange(80))
        text = random.choice([base64.b64encode, base64.urlsafe_b64encode, base64.encodebytes])(data).decode()
        text = random.choice(["", "data:image/png;base64,"]) + random.choice([text, text.rstrip("=\n")])
        assert decode_base64(text, "field") == data
        return mutated_text(random, text)

    fuzz(2000, make, lambda text: decode_base64(text, "field"), ImageError)


@pytest.mark.parametrize("policy", [StorePolicy(), POLICY], ids=["any host", "listed hosts"])
def test_job_requests(policy):
    rules = AllowedHosts(policy, policy, {"PACS": Peer("PACS", "pacs.invalid", 104)})

    def parse(document):
        request, secrets = parse_request(document, rules)
        assert JobRequest.model_validate_json(request.model_dump_json()) == request  # as the queue keeps it
        "".join([*secrets, *secrets.values()]).encode()
        for endpoint in [*request.inputs, *request.outputs]:
            if endpoint.uri:
                policy.require_allowed(Address.parse(endpoint.uri))

    fuzz(
        2500,
        lambda random: mutated_json(random, random.choice(JOBS), LOOSE_JSON, JOB_WORDS),
        parse,
        InvalidRequestError,
    )


def test_dicomweb_urls():
    def parse(url):
        path = DicomPath.parse(url)
        try:  # a connection parses the text again, and must reach the place that was approved
            again = DicomPath.parse(str(path))
        except SeriesPathError as error:
            raise AssertionError(f"{path} is refused the second time") from error
        assert str(again) == str(path)
        assert path.root.host_and_port[0]
        assert not path.root.userinfo or path.root.basic_authorization

    fuzz(3000, lambda random: mutated_text(random, random.choice(URLS).partition("?")[0]), parse, SeriesPathError)


def test_addresses():
    def parse(url):
        address = Address.parse(url)
        assert address.is_within(address)
        assert Address.parse(address.url).url == address.url

    fuzz(2000, lambda random: mutated_text(random, random.choice(URLS)), parse, ValueError)


def test_cloud_storage_uris():
    def parse(uri):
        path = ObjectPath.parse(uri)
        assert ObjectPath.parse(str(path)) == path
        assert path.is_within(ObjectPath(path.bucket, ""))

    uris = ["gs://bucket/folder/a b.png", "GS://a.b-c", "gs://bucket/."]
    fuzz(2000, lambda random: mutated_text(random, random.choice(uris)), parse, ObjectPathError)
