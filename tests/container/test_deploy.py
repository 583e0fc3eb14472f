"""The deployment script, with stand-ins for gcloud, docker and curl as the only such tools on its PATH."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from container.machines import machine_for
from pathembed.model.networks.weights import open_weights
from tests.container.dockerfile import ROOT
from tests.support import forking
from tests.support.checkpoints import editing, write_timm, write_transformers

IMAGE = "europe-west4-docker.pkg.dev/lab/images/pathembed:1"
PLACE = ["--project=lab", "--region=europe-west4"]
API = "https://europe-west4-aiplatform.googleapis.com/v1"
OWN_HOST = "https://900.europe-west4-12.prediction.vertexai.goog/v1/projects/lab/locations/europe-west4/endpoints/900"
FILES = ("saved_model.pb", "variables/variables.index", "variables/variables.data-00000-of-00001")


class Cloud:
    def __init__(self, folder):
        self.folder, self.tools, self.model = folder, folder / "bin", folder / "Jo's model [v2] $HOME"
        self.tools.mkdir()
        for name in ("gcloud", "docker", "curl"):
            (self.tools / name).write_text(
                f"#!{sys.executable} -IS\n{Path(__file__).with_name('fake_tool.py').read_text()}"
            )
            (self.tools / name).chmod(0o755)
        for name in ("bash", "sed"):
            (self.tools / name).symlink_to(shutil.which(name))
        (self.model / "variables").mkdir(parents=True)
        for index, name in enumerate((*FILES, "README.md")):  # links, as in Hugging Face's cache
            (blob := folder / f"blob{index}").write_text(name)
            (self.model / name).symlink_to(blob)
        (folder / "calls").touch()
        (folder / "token").write_text("secret-token")
        self.has_endpoints({})

    def has_endpoints(self, names, **fields):
        endpoints = {key: {"displayName": name} | fields for key, name in names.items()}
        (self.folder / "endpoints").write_text(json.dumps(endpoints))

    def invocation(self, *flags, **variables):
        """Return the script's command and its environment."""
        required = [*PLACE, f"--image={IMAGE}", f"--model={self.model}", "--staging=gs://bucket/staged/"]
        environment = {"PATH": str(self.tools), "FAKE_CLOUD": str(self.folder), "HOME": str(self.folder)}
        environment |= {name: os.environ[name] for name in ("LD_LIBRARY_PATH",) if name in os.environ} | variables
        return [sys.executable, "-m", "container.deploy", *required, *flags], environment

    def deploy(self, *flags, may_fork=True, **variables):
        command, environment = self.invocation(*flags, **variables)
        if may_fork:
            return forking.run(command, environment, ROOT)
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

    def deployments(self):
        """Return the body of each :deployModel request, by the ID of its endpoint."""
        bodies = {}
        for call in self.calls("curl"):
            words = call["words"]
            if words[-1].endswith(":deployModel"):
                endpoint = words[-1].removesuffix(":deployModel").rpartition("/endpoints/")[2]
                bodies[endpoint] = json.loads(words[words.index("--data-raw") + 1])
        return bodies

    def variables(self):
        return {each["name"]: each["value"] for each in self.uploaded()["containerSpec"]["env"]}

    def read(self, uri):
        return (self.folder / uri.removeprefix("gs://")).read_text()


@pytest.fixture
def cloud(tmp_path):
    return Cloud(tmp_path)


def test_a_first_deployment(cloud):
    result = cloud.deploy(may_fork=False)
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
        "env": [{"name": "PATHEMBED_QUEUE_SECONDS", "value": "30"}],
    }
    resources = {"machineSpec": {"machineType": "n1-standard-4"}, "minReplicaCount": 1, "maxReplicaCount": 1}
    deployed_model = {
        "model": "projects/lab/locations/europe-west4/models/34",
        "displayName": "pathembed",
        "dedicatedResources": resources,
        "disableContainerLogging": False,
    }
    assert cloud.deployments() == {"900": {"deployedModel": deployed_model, "trafficSplit": {"0": 100}}}
    assert f"{API}/projects/lab/locations/europe-west4/endpoints/900:predict" in result.stdout
    assert [each["input"] for each in cloud.calls("curl")] == ["Authorization: Bearer secret-token\n"] * 5
    assert "secret-token" not in result.stdout + result.stderr + str([each["words"] for each in cloud.calls()])


def test_a_dry_run_runs_nothing_and_prints_what_a_real_one_runs(cloud):
    def commands(output):
        return list(dict.fromkeys(line for line in output.splitlines() if not line.startswith("#")))

    dry = cloud.deploy("--dry-run").stdout
    assert cloud.calls() == []
    operation = "projects/12/locations/europe-west4/models/34/operations/56"
    dry = dry.replace("OPERATION_NAME", operation).replace("MODEL_ID", "34").replace("ENDPOINT_ID", "900")
    dry = dry.replace("DEPLOYMENT_OPERATION", "projects/12/locations/europe-west4/endpoints/900/operations/90")
    assert commands(dry)[-2].endswith("/endpoints/900:deployModel")
    assert commands(dry) == commands(cloud.deploy().stdout)


@pytest.mark.parametrize("layout", ["timm", "transformers"])
def test_a_known_vit_is_the_same_model_once_its_folder_has_another_name(cloud, layout):
    folder = cloud.folder / "models--kaiko-ai--midnight/snapshots/abc"
    write_timm(folder, size=448) if layout == "timm" else write_transformers(folder, "dinov2", size=448)
    with editing(folder / "config.json") as config:
        config["note"] = "Jo's 100%s $HOME \\n é"
    needed = {each.name for each in folder.iterdir()}
    for name in ("pytorch_model.bin", "slide_encoder.pth", "modeling.py"):
        (folder / name).touch()
    result = cloud.deploy("--no-build", f"--model={folder}")
    assert result.returncode == 0, result.stderr
    staged = cloud.folder / cloud.uploaded()["artifactUri"].removeprefix("gs://")
    assert {each.name for each in staged.iterdir()} == needed
    assert json.loads((staged / "config.json").read_text())["note"] == config["note"]
    with open_weights(str(folder)) as local, open_weights(str(staged)) as deployed:
        assert (deployed.sha256, deployed.known.name, deployed.input_size) == (local.sha256, "midnight", 224)


def test_a_vit_that_was_trained_from_a_known_one_keeps_its_own_input_size(cloud):
    folder = write_timm(cloud.folder / "tuned", tag="virchow2", size=448)
    assert cloud.deploy("--no-build", f"--model={folder}").returncode == 0
    with open_weights(str(cloud.folder / cloud.uploaded()["artifactUri"].removeprefix("gs://"))) as deployed:
        assert (deployed.known.name, deployed.input_size) == ("virchow2", 448)


def test_a_vit_is_checked_with_the_choices_that_its_container_will_have(cloud):
    flags = ["--no-build", f"--model={write_timm(cloud.folder / 'ours', 'vit_of_our_own', model_args={})}"]
    assert "--heads" in cloud.deploy(*flags).stderr
    assert cloud.calls() == []
    assert cloud.deploy(*flags, "--env=PATHEMBED_HEADS=4").returncode == 0
    assert cloud.variables()["PATHEMBED_HEADS"] == "4"


def test_a_bucket_folder_that_is_known_by_its_name_gets_a_warning(cloud):
    assert "may not take it for virchow2" in cloud.deploy("--dry-run", "--model=gs://models/Virchow2/").stdout


def test_text_stays_text(cloud):
    name, stores = 'Jo\'s "lab", $(echo a) `echo b`; é', '["http://a/web?x=1", "http://b/^:^web"]'
    variables = [f"--env=APPROVED_DICOM_STORE_SOURCE_LIST={stores}", "--env=NOTE=$(HOME) costs $5\nor $$"]
    assert cloud.deploy(f"--name={name}", *variables).returncode == 0
    assert cloud.uploaded()["displayName"] == name
    assert list(cloud.variables().values())[1:] == [stores, "$$(HOME) costs $5\nor $$$"]
    assert cloud.deployments()["900"]["deployedModel"]["displayName"] == name


def test_an_accelerator_gets_its_extra(cloud):
    flags = ["--accelerator=nvidia-l4", "--env=PATHEMBED_PRECISION=int8", "--service-account=a@b", "--min-replicas=2"]
    assert cloud.deploy(*flags).returncode == 0
    assert "--build-arg=EXTRAS=gpu" in cloud.words("docker build")
    deployed_model = cloud.deployments()["900"]["deployedModel"]
    assert deployed_model["serviceAccount"] == "a@b"
    assert deployed_model["dedicatedResources"] == {
        "machineSpec": {"machineType": "g2-standard-4", "acceleratorType": "NVIDIA_L4", "acceleratorCount": 1},
        "minReplicaCount": 2,
        "maxReplicaCount": 2,
    }


@pytest.mark.parametrize(
    ("flags", "device", "is_idle"),
    [
        ([], "gpu", False),
        (["--env=PATHEMBED_DEVICE=auto"], "auto", False),
        (["--env=PATHEMBED_PRECISION=int8"], None, True),
        (["--env=PATHEMBED_ENGINE=openvino"], None, True),
    ],
)
def test_a_replica_with_an_accelerator_must_use_it_unless_the_settings_say_otherwise(cloud, flags, device, is_idle):
    result = cloud.deploy("--no-build", "--accelerator=nvidia-tesla-t4", *flags)
    assert cloud.variables().get("PATHEMBED_DEVICE") == device
    assert ("is billed and not used" in result.stdout) == is_idle


@pytest.mark.parametrize(("flags", "endpoint"), [([], "2"), (["--endpoint=1"], "1")])
def test_an_image_a_model_and_an_endpoint_that_exist_are_reused(cloud, flags, endpoint):
    cloud.has_endpoints({"1": "pathembed-old", "2": "pathembed"})
    assert cloud.deploy("--no-build", "--model=gs://models/vit/", *flags).returncode == 0
    assert cloud.calls("docker") == cloud.calls("gcloud ai endpoints create") == []
    assert cloud.uploaded()["artifactUri"] == "gs://models/vit"
    assert list(cloud.deployments()) == [endpoint]


@pytest.mark.parametrize(
    ("accelerator", "asked", "machine"),
    [
        (None, "e2-standard-8", "e2-standard-8"),
        ("nvidia-tesla-t4", None, "n1-standard-4"),
        ("nvidia-tesla-t4", "n1-highmem-32", "n1-highmem-32"),
        ("nvidia-tesla-v100", None, "n1-standard-4"),
        ("nvidia-l4", "g2-standard-32", "g2-standard-32"),
        ("nvidia-tesla-a100", None, "a2-highgpu-1g"),
        ("nvidia-a100-80gb", None, "a2-ultragpu-1g"),
        ("nvidia-h100-80gb", None, "a3-highgpu-1g"),
        ("nvidia-rtx-pro-6000", "g4-standard-48", "g4-standard-48"),
    ],
)
def test_the_machine_fits_the_accelerator(accelerator, asked, machine):
    assert machine_for(accelerator, asked) == machine


@pytest.mark.parametrize(
    ("flags", "timeout", "variables"),
    [
        (["--dedicated"], "600s", {"QUEUE_SECONDS": "300"}),
        (["--inference-timeout=3600"], "3600s", {"QUEUE_SECONDS": "1800", "REQUEST_TIMEOUT": "3600"}),
        (["--dedicated", "--env=PATHEMBED_QUEUE_SECONDS=5"], "600s", {"QUEUE_SECONDS": "5"}),
    ],
)
def test_a_new_dedicated_endpoint_has_its_own_host_and_a_longer_queue(cloud, flags, timeout, variables):
    result = cloud.deploy("--no-build", *flags, FAKE_LATE_HOST="1")
    assert f"{OWN_HOST}:predict" in result.stdout, result.stderr
    assert json.loads(cloud.read("endpoints"))["900"] == {
        "displayName": "pathembed",
        "dedicatedEndpointEnabled": True,
        "clientConnectionConfig": {"inferenceTimeout": timeout},
    }
    assert cloud.variables() == {f"PATHEMBED_{name}": value for name, value in variables.items()}


@pytest.mark.parametrize(
    ("flags", "fields", "queue"),
    [([], {}, "300"), (["--endpoint=900"], {"clientConnectionConfig": {"inferenceTimeout": "45s"}}, "22.5")],
)
def test_a_dedicated_endpoint_that_exists_is_recognised_without_the_flag(cloud, flags, fields, queue):
    cloud.has_endpoints({"900": "pathembed"}, dedicatedEndpointEnabled=True, **fields)
    assert f"{OWN_HOST}:predict" in cloud.deploy("--no-build", *flags).stdout
    assert cloud.variables() == {"PATHEMBED_QUEUE_SECONDS": queue}


def test_all_routes_take_the_place_of_predict_on_a_dedicated_endpoint(cloud):
    dry = cloud.deploy("--all-routes", "--dry-run").stdout
    assert "https://DEDICATED_HOST/" in dry
    assert cloud.calls() == []
    assert f"{OWN_HOST}/invoke/predict" in cloud.deploy("--all-routes").stdout
    assert cloud.uploaded()["containerSpec"]["invokeRoutePrefix"] == "/*"
    assert "predictRoute" not in cloud.uploaded()["containerSpec"]


@pytest.mark.parametrize(
    ("flag", "dedicated", "message"),
    [
        ("--dedicated", False, "is not dedicated"),
        ("--all-routes", False, "is not dedicated"),
        ("--inference-timeout=90", True, "has a timeout of 600 s"),
    ],
)
def test_an_endpoint_of_another_kind_stops_it_before_the_build(cloud, flag, dedicated, message):
    cloud.has_endpoints({"1": "pathembed"}, dedicatedEndpointEnabled=dedicated)
    assert message in cloud.deploy(flag).stderr
    assert len(cloud.calls()) == 1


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
    assert cloud.calls("gcloud ai endpoints create") == []
    assert cloud.deployments() == {}


@pytest.mark.parametrize(
    ("flag", "message"),
    [
        ("--model=hf://google/path-foundation", "hf download"),
        ("--model=phikon", "hf download owkin/phikon"),
        ("--env=PATHEMBED_HEADS=many", "attention heads"),
        ("--model=docs", "no saved_model.pb"),
        ("--staging=bucket", "gs://BUCKET/FOLDER"),
        ("--image=pathembed", "docker.pkg.dev"),
        ("--region=europe/west4", "us-central1"),
        ("--max-replicas=0", "--min-replicas"),
        ("--inference-timeout=0", "1 to 3600"),
        ("--accelerator=nvidia-l4 --machine-type=n1-standard-4", "give g2-standard-4"),
        ("--accelerator=nvidia-l4 --machine-type=g2-standard-24", "one nvidia-l4"),
        ("--accelerator=nvidia-tesla-v100 --machine-type=n1-standard-16", "one nvidia-tesla-v100"),
        ("--accelerator=nvidia-t4", "nvidia-tesla-t4"),
        ("--machine-type=a2-highgpu-1g", "Name it with --accelerator"),
        ("--env=NAME", "NAME=VALUE"),
        ("--env=AIP_HTTP_PORT=1", "Leave out"),
        ("--env=PATHEMBED_TOKEN=t", "authenticates"),
        ("--env=APPROVED_GCS_SOURCE_LIST=['gs://a']", "JSON list"),
    ],
)
def test_a_bad_flag_is_refused_before_any_command(cloud, flag, message):
    result = cloud.deploy(*flag.split())
    assert result.returncode != 0
    assert message in result.stderr
    assert "Traceback" not in result.stderr
    assert cloud.calls() == []
