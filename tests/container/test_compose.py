"""The Compose file's settings, given to the real server."""

import yaml

from tests.container import dockerfile
from tests.support.client import Client, in_store
from tests.support.dicom import slide
from tests.support.processes import serve

FOLDER = dockerfile.ROOT / "container"
SERVICES = yaml.safe_load((FOLDER / "compose.yaml").read_text())["services"]


def test_ports_are_published_on_loopback_only():
    assert {port.partition(":")[0] for each in SERVICES.values() for port in each["ports"]} == {"127.0.0.1"}


def test_the_service_is_built_from_the_dockerfile_keeps_its_state_and_has_time_to_drain():
    service, image = SERVICES["pathembed"], dockerfile.environment()
    assert (FOLDER / service["build"]["context"] / service["build"]["dockerfile"]).samefile(FOLDER / "Dockerfile")
    assert {each.partition(":")[2] for each in service["volumes"]} == {image["HOME"], image["PATHEMBED_DATA_DIR"]}
    assert int(service["stop_grace_period"].removesuffix("s")) > 30


def test_only_that_orthanc_can_be_read(model_flags, bucket, orthanc, archive):
    settings = {
        name: value.replace("http://orthanc:8042", orthanc.url).replace("orthanc", "127.0.0.1")
        for name, value in SERVICES["pathembed"]["environment"].items()
        if value
    }
    with serve(*model_flags, STORAGE_EMULATOR_HOST=bucket.url, **settings) as server:
        client, level = Client(server.url), slide()
        assert "result" in client.predict(in_store(orthanc.add(level), level))
        assert client.refusal(in_store(archive.add(level), level))[0] == "UNAPPROVED_DICOM_STORE_ERROR"
        assert client.refusal({"image_file_uri": "gs://slides/a.png"})[0] == "UNAPPROVED_GCS_BUCKET_ERROR"
