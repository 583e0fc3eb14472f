import json
import os
import shutil
import subprocess
import sys
import zipfile

import numpy as np
import pytest

from pathembed.model.encoder import load_encoder
from pathembed.model.engines import cache_folder, cpu
from pathembed.model.options import ModelOptions
from pathembed.model.synthetic_tissue import draw_patches
from tests.support import networks
from tests.support.on_first_use import tf

PATCHES = draw_patches(2, first_seed=900)


@pytest.fixture
def translations(monkeypatch):
    from pathembed.model.graph import translate

    calls, read_graph = [], translate.read_graph
    monkeypatch.setattr(translate, "read_graph", lambda network: calls.append(network) or read_graph(network))
    return calls


def embed(location, cache, precision="float32"):
    with load_encoder(ModelOptions(str(location), precision=precision, cache_dir=cache)) as encoder:
        assert encoder.info.engine == "openvino"
        return next(encoder.stream([PATCHES]))


def test_a_second_start_gives_the_same_vectors_without_tensorflow(sampler, tmp_path):
    code = f"""
import pathlib, sys
from pathembed.model.synthetic_tissue import draw_patches
from pathembed.model.encoder import load_encoder
from pathembed.model.options import ModelOptions
encoder = load_encoder(ModelOptions({str(sampler)!r}, "openvino", "float32", cache_dir=pathlib.Path({str(tmp_path)!r})))
assert "tensorflow" not in sys.modules
sys.stdout.buffer.write(next(encoder.stream([draw_patches(2, first_seed=900)])).tobytes())
"""
    assert embed(sampler, tmp_path).tobytes() == subprocess.check_output([sys.executable, "-c", code])


def test_other_weights_precision_or_cpu_miss_the_cache(tmp_path, translations, monkeypatch):
    def save(gain):
        variable = tf.Variable(gain)
        shutil.rmtree(tmp_path / "model", ignore_errors=True)
        return networks.save(lambda images: networks.sampler(images) * variable, tmp_path / "model", keep=[variable])

    first = embed(save(1.0), tmp_path)
    assert np.array_equal(embed(tmp_path / "model", tmp_path), first)
    assert len(translations) == 1
    assert np.allclose(embed(save(2.0), tmp_path), 2 * first)
    embed(tmp_path / "model", tmp_path, "auto")  # which is float32 on a CPU without bfloat16
    assert len(translations) == (3 if cpu.has_bfloat16() else 2)
    translations.clear()
    monkeypatch.setattr(cpu, "identity", lambda: "another")
    embed(tmp_path / "model", tmp_path)
    assert len(translations) == 1


def with_other_graph(path):
    with zipfile.ZipFile(path) as entry:
        members, comment = {name: entry.read(name) for name in entry.namelist()}, entry.comment
    weights = path.read_bytes()[: json.loads(members["weights.json"])["bytes"]]
    path.write_bytes(weights)
    with zipfile.ZipFile(path, "a") as entry:
        entry.comment = comment
        for name, data in members.items():
            entry.writestr(name, data.replace(b'type="Divide"', b'type="Multiply"'))


@pytest.mark.parametrize(
    "damage",
    [
        lambda path: path.write_bytes(b""),
        lambda path: path.write_bytes(path.read_bytes()[:-100]),
        lambda path: path.write_bytes(path.read_bytes().replace(np.float32(255).tobytes(), np.float32(254).tobytes())),
        with_other_graph,
    ],
    ids=["empty", "cut off", "a changed weight", "valid but wrong"],
)
def test_a_damaged_entry_is_made_again(sampler, tmp_path, translations, damage):
    first = embed(sampler, tmp_path)
    damage(*tmp_path.iterdir())
    assert np.array_equal(embed(sampler, tmp_path), first)
    embed(sampler, tmp_path)
    assert len(translations) == 2


def test_an_unwritable_cache_is_only_a_warning(sampler, tmp_path, caplog):
    (tmp_path / "file").touch()
    assert embed(sampler, tmp_path / "file" / "cache").shape == (2, 432)
    assert "--cache-dir" in caplog.text


def with_entries(folder, *sizes):
    """The first was used longest ago. They are sparse."""
    paths = [folder / f"{index:064x}.model" for index in range(len(sizes))]
    for age, (path, size) in enumerate(zip(paths, sizes, strict=True)):
        path.touch()
        os.truncate(path, size)
        os.utime(path, (age + 1, age + 1))
    return paths


def test_the_entries_used_longest_ago_go_until_the_bound_holds_and_other_files_stay(sampler, tmp_path, monkeypatch):
    embed(sampler, tmp_path)
    (used_again,) = tmp_path.iterdir()
    os.utime(used_again, (0, 0))
    embed(sampler, tmp_path)
    half = cache_folder.MOST_BYTES // 2
    *_, newest = with_entries(tmp_path, 10, half, half)
    (mine := tmp_path / "mine.model").touch()
    os.utime(mine, (0, 0))
    monkeypatch.setattr(cpu, "identity", lambda: "another")
    embed(sampler, tmp_path)
    left = set(tmp_path.iterdir())
    assert len(left) == 4
    assert left > {used_again, newest, mine}
    assert sum(each.stat().st_size for each in left) <= cache_folder.MOST_BYTES


@pytest.mark.parametrize("cause", ["MB at most", "has no room"])
def test_a_model_that_cannot_fit_is_served_and_evicts_nothing(sampler, tmp_path, monkeypatch, caplog, cause):
    if cause == "MB at most":
        monkeypatch.setattr(cache_folder, "MOST_BYTES", 2)
    else:
        full = shutil.disk_usage(tmp_path)._replace(free=0)
        monkeypatch.setattr(shutil, "disk_usage", lambda _: full)
    entries = with_entries(tmp_path, 1)
    assert embed(sampler, tmp_path).shape == (2, 432)
    assert cause in caplog.text
    assert list(tmp_path.iterdir()) == entries


def test_what_a_killed_start_left_goes_and_what_another_is_writing_stays(sampler, tmp_path):
    (left := tmp_path / "partial-12345678").mkdir()
    (left / "lock").touch()
    with cache_folder.partial_folder(tmp_path) as in_use:
        for path in (left, left / "lock", in_use, in_use / "lock"):
            os.utime(path, (0, 0))
        embed(sampler, tmp_path)
        assert list(tmp_path.glob("partial-*")) == [in_use]
