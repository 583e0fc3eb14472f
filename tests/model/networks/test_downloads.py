"""Which files come from Hugging Face and Cloud Storage, and what works without them."""

import hashlib
import json
import socket
import sys

import pytest
from huggingface_hub import constants
from werkzeug import Response

from pathembed.model.errors import ModelError
from pathembed.model.networks.needed_files import fetch_needed
from pathembed.model.networks.weights import open_weights
from pathembed.serving.cli.models import run_models
from tests.support.checkpoints import lora_layer, shard, write_adapter, write_timm, write_transformers
from tests.support.loopback import Loopback

EXTRAS = dict.fromkeys(
    ("pytorch_model.bin", "slide_encoder.pth", "modeling.py", "onnx/config.json", "assets/a.png"), b"x"
)
SHARDS = "model-1-of-2.safetensors", "model[2].safetensors"
SAVED_MODEL = {"saved_model.pb": b"a", "variables/variables.index": b"b", "variables/variables.data-0-of-1": b"c"}


class Hub:
    """Every repository has the same revisions. A file in `failing` is listed, but cannot be fetched."""

    def __init__(self):
        self.commits, self.refs, self.downloaded, self.failing, self.status = {}, {}, [], set(), 200

    def publish(self, files, ref="main"):
        self.refs[ref] = commit = hashlib.sha1(repr(files).encode()).hexdigest()
        self.commits[commit] = files
        return commit

    def answer(self, request):
        parts = request.path.removeprefix("/api/models").split("/", 5)[3:]
        kind, revision = parts[:2] or ("revision", "main")
        if self.status != 200:
            return Response(status=self.status, headers={"X-Error-Code": "RepoNotFound"} if self.status == 404 else {})
        if (files := self.commits.get(commit := self.refs.get(revision, revision))) is None:
            return Response(status=404, headers={"X-Error-Code": "RevisionNotFound"})
        ids = {name: hashlib.sha1(data).hexdigest() for name, data in files.items()}
        if kind == "revision":
            return Response(json.dumps({"id": "lab/vit", "sha": commit, "siblings": [{"rfilename": n} for n in files]}))
        if kind == "tree":
            return Response(
                json.dumps([{"type": "file", "path": n, "size": len(files[n]), "oid": ids[n]} for n in ids])
            )
        if request.method == "GET" and parts[2] in self.failing:
            return Response(status=400)
        self.downloaded += [parts[2]] * (request.method == "GET")
        return Response(files[parts[2]], headers={"X-Repo-Commit": commit, "ETag": f'"{ids[parts[2]]}"'})


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """The library reads its variables when it is imported, so its constants are set in their place."""
    hub, connect = Hub(), socket.create_connection

    def only_to_the_mock(address, *more, **options):
        assert f"http://{address[0]}:{address[1]}" == server.url
        return connect(address, *more, **options)

    with Loopback(hub.answer) as server:
        monkeypatch.setattr(socket, "create_connection", only_to_the_mock)
        monkeypatch.setenv("HF_TOKEN", "reader")
        for name, value in {
            "ENDPOINT": server.url,
            "HUGGINGFACE_CO_URL_TEMPLATE": server.url + "/{repo_id}/resolve/{revision}/{filename}",
            "HF_HUB_CACHE": str(tmp_path / "cache"),
            "HF_HUB_OFFLINE": False,
            "HF_HUB_DISABLE_XET": True,
            "HF_HUB_DISABLE_TELEMETRY": True,
        }.items():
            monkeypatch.setattr(constants, name, value)
        hub.requests = server.requests
        yield hub


def files_of(folder):
    return {each.name: each.read_bytes() for each in folder.iterdir()}


def sharded(folder):
    return files_of(shard(folder, SHARDS).parent)


def hash_of(location):
    with open_weights(str(location)) as weights:
        return weights.sha256


@pytest.mark.parametrize("form", [files_of, sharded])
def test_both_sources_bring_the_needed_files_alone(hub, tmp_path, form, bucket, monkeypatch):
    files = form(write_transformers(tmp_path / "vit", "vit"))
    hub.publish(files | EXTRAS)
    from_hub = hash_of("hf://lab/vit")
    assert sorted(hub.downloaded) == sorted(files)
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", bucket.url)
    for name, data in (files | EXTRAS).items():
        bucket.put(f"models/{form.__name__}/{name}", data)
    with open_weights(f"gs://slides/models/{form.__name__}") as weights:
        assert (files_of(weights.path), weights.sha256) == (files, from_hub)


def adapted(folder):
    return write_adapter(write_timm(folder), lora_layer("blocks.0.attn.qkv", 96, 32))


def test_both_sources_bring_an_adapter_with_its_base(hub, tmp_path, bucket, monkeypatch):
    files = files_of(adapted(tmp_path / "vit"))
    hub.publish(files | EXTRAS)
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", bucket.url)
    for name, data in files.items():
        bucket.put(f"models/adapted/{name}", data)
    for location, name in (("hf://lab/vit", "lab/vit+lora"), ("gs://slides/models/adapted", "adapted+lora")):
        with open_weights(location) as weights:
            assert (weights.name, weights.sha256) == (name, hash_of(tmp_path / "vit"))
    assert sorted(hub.downloaded) == sorted(files)


def test_the_base_that_an_adapter_names_is_not_fetched(hub, tmp_path):
    files = files_of(adapted(tmp_path / "vit"))
    hub.publish({name: data for name, data in files.items() if name.startswith("adapter")})
    with pytest.raises(ModelError, match="adapter without its base"):
        hash_of("hf://lab/vit")
    assert hub.downloaded == []
    assert not any("stranger" in request.path for request in hub.requests)


@pytest.mark.parametrize("lost", [["adapter_model.safetensors"], ["adapter_model.safetensors", "adapter_config.json"]])
def test_a_cached_base_does_not_stand_in_for_its_adapted_model(hub, tmp_path, monkeypatch, lost):
    hub.publish(files_of(adapted(tmp_path / "vit")))
    with open_weights("hf://lab/vit") as weights:
        for name in lost:
            (weights.path / name).unlink()
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(ModelError, match="incomplete"):
        hash_of("hf://lab/vit")


def test_no_progress_bar_goes_to_a_log(hub, tmp_path, capsys):
    hub.publish(files_of(write_timm(tmp_path / "vit")))
    hash_of("hf://lab/vit")
    assert "\r" not in capsys.readouterr().err


def test_a_terminal_gets_progress_bars_only_while_there_is_something_to_fetch(hub, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    hub.publish(files_of(write_timm(tmp_path / "vit")))
    for is_new in (True, False):
        hash_of("hf://lab/vit")
        assert ("100%" in capsys.readouterr().err) == is_new


def test_both_of_a_processors_files_come_since_either_may_hold_the_colours(hub, tmp_path):
    folder = write_transformers(tmp_path / "vit", "vit")
    nested = {"size": 224, "image_mean": 0.5, "image_std": 0.5}
    (folder / "processor_config.json").write_text(json.dumps({"image_processor": nested}))
    hub.publish(files_of(folder))
    assert hash_of("hf://lab/vit") == hash_of(folder)


def test_a_saved_model_comes_before_a_config_and_names_stay_inside_the_folder():
    names = [*SAVED_MODEL, "config.json", "model.safetensors", "variables/", "variables/../../a", "assets"]
    assert sorted(fetch_needed("gs://a/b", names, lambda _: None)) == sorted(SAVED_MODEL)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"config.json": b'{"architecture": "resnet50"}'}, "hf://lab/vit cannot be used.*resnet50"),
        ({"config.json": None}, "no saved_model.pb or config.json.*its folder onnx"),
        ({SHARDS[1]: None}, r"lacks model\[2\]"),
        ({"model.safetensors.index.json": None, "pytorch_model.bin": None}, "has no model.safetensors"),
    ],
)
def test_what_cannot_run_is_refused_before_its_weights_are_fetched(hub, tmp_path, changes, message):
    files = sharded(write_timm(tmp_path / "vit")) | EXTRAS | changes
    hub.publish({name: data for name, data in files.items() if data})
    with pytest.raises(ModelError, match=message):
        hash_of("hf://lab/vit")
    assert all(each.endswith(".json") for each in hub.downloaded)


def test_each_revision_works_offline_and_with_the_hub_down(hub, tmp_path, monkeypatch):
    old, new = write_timm(tmp_path / "old"), write_timm(tmp_path / "new", seed=1)
    commit = hub.publish(files_of(old), "v1")
    hub.publish(files_of(new))
    expected = {"hf://lab/vit": hash_of(new), "hf://lab/vit@v1": hash_of(old), f"hf://lab/vit@{commit}": hash_of(old)}
    for hub.status, is_offline in ((200, False), (503, False), (200, True)):
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", is_offline)
        hub.requests.clear()
        assert {each: hash_of(each) for each in expected} == expected
        assert bool(hub.requests) != is_offline


@pytest.mark.parametrize("kind", ["vit", "saved model"])
def test_an_interrupted_download_is_named_and_then_resumed(hub, tmp_path, monkeypatch, kind):
    files = sharded(write_timm(tmp_path / "vit")) if kind == "vit" else SAVED_MODEL
    commit, hub.failing = hub.publish(files), {SHARDS[1], "variables/variables.index"}
    with pytest.raises(ModelError, match="incomplete: run this again"):
        hash_of("hf://lab/vit")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    for location in ("hf://lab/vit", f"hf://lab/vit@{commit}"):
        with pytest.raises(ModelError, match=r"incomplete.*HF_HUB_OFFLINE"):
            hash_of(location)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    hub.failing = set()
    online = hash_of("hf://lab/vit")
    assert sorted(hub.downloaded) == sorted(files)
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert hash_of("hf://lab/vit") == online


def test_half_an_update_leaves_the_earlier_model_usable_offline(hub, tmp_path, monkeypatch):
    hub.publish(files_of(write_timm(tmp_path / "old")))
    earlier = hash_of("hf://lab/vit")
    hub.publish(files_of(write_timm(tmp_path / "new", seed=1)))
    hub.failing = {"model.safetensors"}
    with pytest.raises(ModelError, match="could not be downloaded"):
        hash_of("hf://lab/vit")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert hash_of("hf://lab/vit") == earlier


@pytest.mark.parametrize(
    ("location", "status", "message"),
    [
        ("hf://lab/vit", 404, "Check its name"),
        ("hf://lab/vit", 503, "copy it here"),
        ("hf://lab/vit@v9", 200, "no revision v9"),
        ("hf://lab/vit/tree/main", 200, "hf://OWNER/NAME@REVISION"),
    ],
)
def test_what_is_not_there_names_the_remedy(hub, location, status, message):
    hub.status = status
    with pytest.raises(ModelError, match=message):
        hash_of(location)


def test_the_list_calls_only_a_whole_model_cached_and_asks_nobody(hub, tmp_path, capsys):
    hub.publish(files_of(write_transformers(tmp_path / "vit", "vit")))
    for name in ("phikon", "phikon-v2"):
        with open_weights(name) as weights:
            assert weights.known.name == name
    (weights.path / "model.safetensors").resolve().rename(tmp_path / "gone")
    hub.requests.clear()
    run_models(as_json=True)
    cached = [each["name"] for each in json.loads(capsys.readouterr().out) if each["cached"]]
    assert (cached, hub.requests) == (["efficientnet-lite0", "phikon"], [])
