"""A container's CPU quota, and --threads."""

import json
import os
import pickle
import subprocess
import sys

import pytest

from pathembed.model import threads
from pathembed.serving.cli.settings import EmbedSettings
from pathembed.serving.settings import HostedSettings, ServeSettings

V2 = "30 23 0:26 {} /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate"
V1 = "33 32 0:30 {} /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct"
_COUNTS = """
import json, pickle, sys, threading, time
from pathembed.model.encoder import shared_encoder
from pathembed.pathology.parallel import PIXEL_POOL
import cv2, threadpoolctl, tensorflow as tf

shared_encoder(pickle.load(sys.stdin.buffer))
from pathembed.model.engines.openvino_engine import OpenVinoEngine
import gc
lanes = [each.lanes for each in gc.get_objects() if type(each) is OpenVinoEngine]
pool = set(PIXEL_POOL.map(lambda _: time.sleep(0.01) or threading.get_ident(), range(8)))
assert {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"} == {1}
print(json.dumps([*lanes, len(pool), cv2.getNumThreads(), tf.config.threading.get_intra_op_parallelism_threads()]))
"""


def machine(root, membership, mount, files):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    mounts = f"23 1 8:1 / / rw - ext4 /dev/sda1 rw\n{mount}"
    for name, text in {"proc/self/cgroup": membership, "proc/self/mountinfo": mounts, **files}.items():
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).write_text(f"{text}\n")
    return root


def v1(quota, group=""):
    return {f"cpu,cpuacct/{group}cpu.cfs_quota_us": quota, f"cpu,cpuacct/{group}cpu.cfs_period_us": 100_000}


@pytest.mark.parametrize(
    ("membership", "mount", "files", "cores"),
    [
        pytest.param("0::/", V2.format("/"), {"cpu.max": "400000 100000"}, 4, id="docker"),
        pytest.param("0::/", V2.format("/"), {"cpu.max": "150000 100000"}, 2, id="rounded up"),
        pytest.param("0::/", V2.format("/"), {"cpu.max": "1000 100000"}, 1, id="a sliver"),
        pytest.param("0::/", V2.format("/"), {"cpu.max": "max 100000"}, 64, id="none"),
        pytest.param("0::/", V2.format("/"), {"cpu.max": "9900000 100000"}, 64, id="more than the cores"),
        pytest.param(
            "0::/pod/a:b/c",
            V2.format("/"),
            {"pod/cpu.max": "150000 50000", "pod/a:b/cpu.max": "max 100000", "pod/a:b/c/cpu.max": "800000 100000"},
            3,
            id="a group above",
        ),
        pytest.param("0::/a", V2.format("/"), {"b/cpu.max": "100000 100000"}, 64, id="another's group"),
        pytest.param("4:cpu,cpuacct:/docker/1\n0::/", V1.format("/docker/1"), v1(200_000), 2, id="v1 in docker"),
        pytest.param("4:cpu,cpuacct:/a/b", V1.format("/"), v1(500_000, "a/") | v1(-1, "a/b/"), 5, id="v1 above"),
        pytest.param("4:cpu,cpuacct:/", V1.format("/"), v1(-1), 64, id="v1 without"),
        pytest.param("0::/", V2.format("/"), {"cpu.max": "5 0"}, 64, id="nonsense"),
        pytest.param("what", "is this", {}, 64, id="unreadable"),
    ],
)
def test_a_quota_counts_before_the_hosts_cores(tmp_path, monkeypatch, membership, mount, files, cores):
    monkeypatch.setattr(threads, "_VISIBLE_CORES", 64)
    assert threads.usable_cores(machine(tmp_path, membership, mount, files)) == cores


def test_without_control_groups_every_core_counts(tmp_path):
    assert threads.usable_cores(tmp_path) == len(os.sched_getaffinity(0))


def test_every_command_that_embeds_takes_the_flag(tmp_path):
    for settings in (ServeSettings(threads=3), HostedSettings(threads=3), EmbedSettings(threads=3, out=tmp_path)):
        assert settings.model_options().threads == 3


@pytest.mark.skipif(len(os.sched_getaffinity(0)) < 2, reason="One thread is the default here.")
def test_the_flag_reaches_every_pool_of_a_process_that_gets_only_the_options(monkeypatch, sampler, tmp_path):
    """As a Dask worker does, which has imported the pool before it hears of them."""
    options = ServeSettings(model=str(sampler), precision="float32", cache_dir=tmp_path, threads=1).model_options()
    monkeypatch.delenv("OPENBLAS_NUM_THREADS", raising=False)
    done = subprocess.run([sys.executable, "-c", _COUNTS], input=pickle.dumps(options), capture_output=True, check=True)
    assert json.loads(done.stdout) == [1, 1, 1, 1]
