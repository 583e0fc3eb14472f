"""The deployment script, with stand-ins for gcloud, docker and curl as the only such tools on its PATH."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.container.dockerfile import ROOT

IMAGE = "europe-west4-docker.pkg.dev/lab/images/pathembed:1"
PLACE = ["--project=lab", "--region=europe-west4"]
API = "https://europe-west4-aiplatform.googleapis.com/v1"
FILES = ("saved_model.pb", "variables/variables.index", "variables/variables.data-00000-of-00001")


class Cloud:
    def __init__(self, folder):
        self.folder, self.tools, self.model = folder, folder / "bin", folder / "Jo's model [v2] $HOME"
        self.tools.mkdir()
        for name in ("gcloud", "docker", "curl"):
            (self.tools / name).write_text(
                f"#!{sys.executable}\n{Path(__file__).with_name('fake_tool.py').read_text()}"
            )
            (self.tools / name).chmod(0o755)
        for name in ("bash", "sed"):
            (self.tools / name).symlink_to(shutil.which(name))
        (self.model / "variables").mkdir(parents=True)
        for index, name in enumerate((*FILES, "README.md")):  # links, as in Hugging Face's cache
            (blob := folder / f"blob{index}").write_text(name)
            (self.model / name).symlink_to(blob)
        (folder / "calls").touch()
        self.has_endpoints({})

    def has_endpoints(self, names):
        (self.folder / "endpoints").write_text(json.dumps(names))

    def deploy(self, *flags, **variables):
        required = [*PLACE, f"--image={IMAGE}", f"--model={self.model}", "--staging=gs://bucket/staged/"]
        environment = {"PATH": str(self.tools), "FAKE_CLOUD": str(self.folder), "HOME": str(self.folder)}
        environment |= {name: os.environ[name] for name in ("LD_LIBRARY_PATH",) if name in os.environ} | variables
        command = [sys.executable, "-m", "container.deploy", *required, *flags]
        return subprocess.run(
            command, cwd=ROOT, env=environment, stdin=subprocess.DEVNULL, capture_output=True, text=True, timeout=120
        )

    def calls(self, start=""):
        calls = map(json.loads, (self.folder / "calls").read_text().splitlines())
        return [each for each in calls if " ".join(each["words"]).startswith(start)]

    def words(self, start):
        (call,) = self.calls(start)
        return call["words"][len(start.split()) :]

    def uploaded(self):
        words = self.calls("curl")[0]["words"]
        assert words[-1] == f"{API}/projects/lab/locations/europe-west4/models:upload"
        return json.loads(words[words.index("--data-raw") + 1])["model"]

    def read(self, uri):
        return (self.folder / uri.removeprefix("gs://")).read_text()


@pytest.fixture
def cloud(tmp_path):
    return Cloud(tmp_path)


def test_a_first_deployment(cloud):
    result = cloud.deploy()
    assert result.returncode == 0, result.stderr
    assert {"--build-arg=EXTRAS=", f"--tag={IMAGE}", "--platform=linux/amd64"} <= set(cloud.words("docker build"))
    assert Path(cloud.calls("docker build")[0]["folder"]).samefile(ROOT)
    assert cloud.words("docker push") == [IMAGE]
    model = cloud.uploaded()
    assert [cloud.read(f"{model['artifactUri']}/{name}") for name in FILES] == list(FILES)
    assert len(cloud.calls("gcloud storage cp")) == len(FILES) + 2
    for name in ("instance", "prediction"):
        schema = (ROOT / f"container/vertex/{name}.yaml").read_text()
        assert cloud.read(model["predictSchemata"][f"{name}SchemaUri"]) == schema
    assert model["containerSpec"] == {
        "imageUri": IMAGE,
        "ports": [{"containerPort": 8080}],
        "predictRoute": "/predict",
        "healthRoute": "/health",
        "env": [],
    }
    assert cloud.words("gcloud ai endpoints deploy-model") == [
        *("900", "--model=34", "--display-name=pathembed", "--machine-type=n1-standard-4"),
        *("--min-replica-count=1", "--max-replica-count=1", "--traffic-split=0=100", *PLACE),
    ]
    assert f"{API}/projects/lab/locations/europe-west4/endpoints/900:predict" in result.stdout
    assert [each["input"] for each in cloud.calls("curl")] == ["Authorization: Bearer secret-token\n"] * 3
    assert "secret-token" not in result.stdout + result.stderr + str([each["words"] for each in cloud.calls()])


def test_a_dry_run_runs_nothing_and_prints_what_a_real_one_runs(cloud):
    def commands(output):
        return list(dict.fromkeys(line for line in output.splitlines() if not line.startswith("#")))

    dry = cloud.deploy("--dry-run").stdout
    assert cloud.calls() == []
    operation = "projects/12/locations/europe-west4/models/34/operations/56"
    dry = dry.replace("OPERATION_NAME", operation).replace("MODEL_ID", "34").replace("ENDPOINT_ID", "900")
    assert commands(dry)[-1].startswith("gcloud ai endpoints deploy-model 900")
    assert commands(dry) == commands(cloud.deploy().stdout)


def test_text_stays_text(cloud):
    name, stores = 'Jo\'s "lab", $(echo a) `echo b`; é', '["http://a/web?x=1", "http://b/^:^web"]'
    variables = [f"--env=APPROVED_DICOM_STORE_SOURCE_LIST={stores}", "--env=NOTE=$(HOME) costs $5\nor $$"]
    assert cloud.deploy(f"--name={name}", *variables).returncode == 0
    assert cloud.uploaded()["displayName"] == name
    assert [each["value"] for each in cloud.uploaded()["containerSpec"]["env"]] == [stores, "$$(HOME) costs $5\nor $$$"]
    assert f"--display-name={name}" in cloud.words("gcloud ai endpoints deploy-model")


def test_an_accelerator_and_int8_get_their_extras(cloud):
    flags = ["--accelerator=nvidia-l4", "--env=PATHEMBED_PRECISION=int8", "--service-account=a@b", "--min-replicas=2"]
    assert cloud.deploy(*flags).returncode == 0
    assert "--build-arg=EXTRAS=gpu,int8" in cloud.words("docker build")
    wanted = {"--accelerator=type=nvidia-l4,count=1", "--service-account=a@b", "--max-replica-count=2"}
    assert wanted <= set(cloud.words("gcloud ai endpoints deploy-model"))


@pytest.mark.parametrize(("flags", "endpoint"), [([], "2"), (["--endpoint=1"], "1")])
def test_an_image_a_model_and_an_endpoint_that_exist_are_reused(cloud, flags, endpoint):
    cloud.has_endpoints({"1": "pathembed-old", "2": "pathembed"})
    assert cloud.deploy("--no-build", "--model=gs://models/vit/", *flags).returncode == 0
    assert cloud.calls("docker") == cloud.calls("gcloud ai endpoints create") == []
    assert cloud.uploaded()["artifactUri"] == "gs://models/vit"
    assert cloud.words("gcloud ai endpoints deploy-model")[0] == endpoint


def test_two_endpoints_of_one_name_stop_it_before_the_build(cloud):
    cloud.has_endpoints({"1": "pathembed", "2": "pathembed"})
    assert "--endpoint" in cloud.deploy().stderr
    assert len(cloud.calls()) == 1


@pytest.mark.parametrize(
    ("variables", "message"),
    [
        ({"FAKE_FAILING": "docker push"}, "status 22"),
        ({"FAKE_FAILING": "gcloud auth print-access-token"}, "status 22"),
        ({"FAKE_FAILING": "curl"}, "the tool's own reason"),
        ({"FAKE_REFUSAL": "No such image."}, "No such image."),
    ],
)
def test_a_failed_step_ends_it(cloud, variables, message):
    result = cloud.deploy(**variables)
    assert result.returncode == 1
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert cloud.calls("gcloud ai endpoints create") == cloud.calls("gcloud ai endpoints deploy-model") == []


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--model=hf://google/path-foundation", "hf download"),
        ("--model=docs", "no saved_model.pb"),
        ("--staging=bucket", "gs://BUCKET/FOLDER"),
        ("--image=pathembed", "docker.pkg.dev"),
        ("--region=europe/west4", "us-central1"),
        ("--max-replicas=0", "--min-replicas"),
        ("--env=NAME", "NAME=VALUE"),
        ("--env=AIP_HTTP_PORT=1", "Leave out"),
        ("--env=PATHEMBED_TOKEN=t", "authenticates"),
        ("--env=APPROVED_GCS_SOURCE_LIST=['gs://a']", "JSON list"),
    ],
)
def test_a_bad_flag_is_refused_before_any_command(cloud, flag, message):
    result = cloud.deploy(flag)
    assert result.returncode != 0
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert cloud.calls() == []
