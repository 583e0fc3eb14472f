"""Finding a model, checking it, and choosing its engine."""

import collections
import json
import pickle
import re
import shutil

import numpy as np
import pytest
from werkzeug import Response

from pathembed.model.encoder import load_encoder, shared_encoder
from pathembed.model.engines import cpu
from pathembed.model.errors import ModelError
from pathembed.model.graph.build import elementwise
from pathembed.model.networks.torch_files import read_torch_file
from pathembed.model.networks.weights import open_weights
from pathembed.model.options import ModelOptions
from pathembed.model.synthetic_tissue import draw_patches
from tests.support import networks
from tests.support.checkpoints import write_timm, write_torch_file
from tests.support.client import saved
from tests.support.dicom import TISSUE
from tests.support.loopback import Loopback
from tests.support.on_first_use import tf
from tests.support.processes import free_port, pathembed

PATCHES = draw_patches(11, first_seed=500)


def embed(location, **options):
    with load_encoder(ModelOptions(str(location), **options)) as encoder:
        return encoder.info, np.concatenate(list(encoder.stream([PATCHES])))


def sorted_samples(images):
    return tf.sort(networks.sampler(images))


@pytest.mark.parametrize("engine", ["tensorflow", "openvino"])
def test_each_engine_feeds_rgb_over_255(sampler, engine):
    info, vectors = embed(sampler, engine=engine, precision="float32")
    assert (info.model, info.engine, info.dimensions) == ("sampler", engine, 432)
    assert np.allclose(vectors * 255, [networks.sampled(each) for each in PATCHES], atol=1e-4)


def test_the_default_encoder_is_the_same_on_both_engines():
    info, compiled = embed("efficientnet-lite0", precision="float32")
    assert (info.model, info.engine, compiled.shape) == ("efficientnet-lite0", "openvino", (11, 1280))
    assert np.allclose(compiled, embed("efficientnet-lite0", engine="tensorflow")[1], atol=1e-3)
    assert compiled.std(axis=0).max() > 0.1


def test_views_of_a_picture_give_the_same_vectors_as_copies():
    picture = np.concatenate(draw_patches(3), axis=1)
    picture.flags.writeable = False
    views = [picture[:, x : x + 224] for x in range(0, 448, 8)]
    with load_encoder(ModelOptions(precision="float32")) as encoder:
        assert np.array_equal(*encoder.stream([views, np.stack(views)]))


def test_tensorflow_serves_what_cannot_be_translated(tmp_path, caplog):
    info, vectors = embed(networks.save(sorted_samples, tmp_path))
    assert info.engine == "tensorflow"
    assert np.allclose(vectors[0] * 255, np.sort(networks.sampled(PATCHES[0])), atol=1e-4)
    assert "HLO operation sort" in caplog.text
    with pytest.raises(ModelError, match="Leave --engine"):
        embed(tmp_path, engine="openvino")


def test_tensorflow_serves_when_a_translation_disagrees(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("pathembed.model.graph.translate.optimise", lambda graph: elementwise("multiply", graph, 1.05))
    assert embed(networks.save(lambda images: networks.sampler(images) + 1, tmp_path))[0].engine == "tensorflow"
    assert "too far from TensorFlow's" in caplog.text


def test_a_model_that_mixes_batch_mates_is_refused(tmp_path):
    def centred(images):
        return networks.sampler(images) - 0.5 * tf.reduce_mean(networks.sampler(images), axis=0)

    with pytest.raises(ModelError, match="statistics over the batch"):
        embed(networks.save(centred, tmp_path))


def test_precisions_that_cannot_be_had_are_refused(sampler, monkeypatch):
    monkeypatch.setattr(cpu, "has_bfloat16", lambda: False)
    with pytest.raises(ModelError, match="no bfloat16"):
        embed(sampler, precision="bfloat16")
    with pytest.raises(ModelError, match="has no int8"):
        embed(sampler, engine="tensorflow", precision="int8")


@pytest.mark.parametrize(
    ("forward", "options", "message"),
    [
        (networks.sampler, {"signature": "embed"}, "no signature serving_default"),
        (lambda x: x[:, 0, 0], {"shape": (None, 256, 256, 3)}, r"takes float32 \(None, 256, 256, 3\)"),
        (lambda x: x[:, 0], {}, r"gave \(10, 224, 3\)"),
        (lambda x: {"a": x[:, 0, 0], "b": x[:, 1, 1]}, {}, "name the embedding output_0"),
        (lambda x: x[:, 0, 0] * np.nan, {}, "not finite"),
    ],
)
def test_a_model_of_another_shape_is_refused(tmp_path, forward, options, message):
    with pytest.raises(ModelError, match=message):
        embed(networks.save(forward, tmp_path, **options))


def test_the_wrong_folder_points_to_the_right_one(sampler, tmp_path):
    shutil.copytree(sampler, tmp_path / "export" / "1")
    with pytest.raises(ModelError, match=r"which here is .*export/1"):
        embed(tmp_path)
    with pytest.raises(ModelError, match="not a directory"):
        embed(tmp_path / "absent")


def test_a_file_stands_for_its_folder_only_if_the_folders_model_is_in_it(tmp_path):
    write_torch_file(write_timm(tmp_path, seed=1))
    with open_weights(str(tmp_path / "pytorch_model.bin")) as weights:
        assert weights.path == tmp_path
    with pytest.raises(ModelError, match=r"model\.safetensors does not exist"):
        embed(tmp_path / "model.safetensors")
    write_timm(tmp_path)
    with open_weights(str(tmp_path / "pytorch_model.bin")) as shadowed:
        assert (shadowed.name, shadowed.sha256) == (f"{tmp_path.name}/pytorch_model.bin", weights.sha256)


def test_the_home_of_a_user_who_does_not_exist():
    with pytest.raises(ModelError, match="not a directory"):
        embed("~nobody-of-this-name/model")


@pytest.mark.parametrize("lasting", ["in_users_program", "on_worker"])
def test_a_lasting_process_loads_a_folder_again_once_it_holds_other_weights(tmp_path, monkeypatch, lasting):
    def loaded():
        return shared_encoder(ModelOptions("vit", "tensorflow", **{lasting: True}))

    monkeypatch.setattr("pathembed.model.encoder._shared", collections.defaultdict(list))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.chdir(write_timm(tmp_path / "a/vit", depth=1).parent)
    first = loaded()
    (tmp_path / "a/vit/training.log").touch()
    assert loaded() is first
    write_timm(tmp_path / "a/vit", depth=1, seed=1)
    trained, unused = loaded().info.model_sha256, loaded().batcher
    monkeypatch.chdir(write_timm(tmp_path / "b/vit", depth=1, seed=2).parent)
    assert len({first.info.model_sha256, trained, loaded().info.model_sha256}) == 3
    assert len(next(first.stream([PATCHES[:1]]))) == 1
    with pytest.raises(ModelError, match="closed"):
        unused.measure_rate()


def test_a_git_lfs_pointer_in_place_of_the_graph(tmp_path):
    (tmp_path / "saved_model.pb").write_text("version lfs\noid sha256:0\n")
    with pytest.raises(ModelError, match="Git LFS"):
        embed(tmp_path)


def test_a_model_in_cloud_storage_is_the_same_model(sampler, bucket, monkeypatch):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", bucket.url)
    for path in [each for each in sampler.rglob("*") if each.is_file()]:
        bucket.put(f"saved/sampler/{path.relative_to(sampler)}", path.read_bytes())
    with open_weights("gs://slides/saved/sampler/") as remote, open_weights(str(sampler)) as local:
        assert (remote.name, remote.sha256) == (local.name, local.sha256)
    with pytest.raises(ModelError, match="which here is gs://slides/saved/sampler/"):
        embed("gs://slides/saved")


def hub(directory, accepted):
    """Hugging Face as it treats a gated repository: anyone may list it, and few may download."""
    files = {str(path.relative_to(directory)): path.read_bytes() for path in directory.rglob("*") if path.is_file()}

    def answer(request):
        if "/tree/" in request.path:
            listing = [{"type": "file", "path": n, "size": len(d), "oid": f"{len(d):040}"} for n, d in files.items()]
            return Response(json.dumps(listing))
        if request.path.startswith("/api/"):
            return Response(
                json.dumps({"id": "lab/vit", "sha": "a" * 40, "siblings": [{"rfilename": n} for n in files]})
            )
        if (token := request.headers.get("Authorization")) != f"Bearer {accepted}":
            code = {} if token == "Bearer fine-grained" else {"X-Error-Code": "GatedRepo"}
            return Response(status=403 if token else 401, headers=code)
        data = files[request.path.split("/", 5)[5]]
        return Response(data, headers={"X-Repo-Commit": "a" * 40, "ETag": f'"{len(data):040}"'})

    return Loopback(answer)


@pytest.mark.parametrize(
    ("token", "outcome"),
    [
        ("", "then set HF_TOKEN"),
        ("other", "has not accepted its terms.*fine-grained"),
        ("fine-grained", "has not accepted its terms.*fine-grained"),
        ("member", "Model    lab/vit, on openvino"),
    ],
)
def test_a_gated_model_on_hugging_face(sampler, tmp_path, token, outcome):
    with hub(sampler, "member") as server:
        variables = {"HF_ENDPOINT": server.url, "HF_HOME": tmp_path, "HF_HUB_OFFLINE": 0, "HF_TOKEN": token}
        (image := tmp_path / "a.png").write_bytes(saved(TISSUE))
        result = pathembed(
            "demo",
            image,
            "--model",
            "hf://lab/vit",
            "--precision",
            "float32",
            cwd=tmp_path,
            HF_HUB_DISABLE_XET=1,
            **variables,
        )
    assert re.search(outcome, result.stdout + result.stderr, re.DOTALL), result.stderr


def test_a_checkpoint_cannot_run_code(tmp_path):
    (tmp_path / "a.bin").write_bytes(pickle.dumps(free_port, protocol=2))
    with pytest.raises(ModelError, match="never run"):
        read_torch_file(tmp_path / "a.bin")
