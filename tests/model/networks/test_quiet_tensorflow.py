import gc
import json
import subprocess
import sys

import pytest

from pathembed.model.networks.quiet_tensorflow import quick_import
from tests.support.processes import serve

# A stand-in, since the real one cannot be made to warn while it is imported.
_WARNING_TENSORFLOW = """
import os
os.write(2, b"I0000 00:00:17.5    86 port.cc:153] oneDNN custom operations are on.\\n")
os.write(2, b"W0000 00:00:17.6    86 gpu_device.cc:2342] Cannot dlopen some GPU libraries.\\n")
os.write(2, b"E0000 00:00:17.7    86 cuda_platform.cc:57] failed call to cuInit: CUDA_ERROR_SYSTEM_DRIVER_MISMATCH\\n")
os._exit(3)
"""


def test_a_server_that_starts_tensorflow_logs_only_json(sampler):
    with serve("--model", sampler, "--engine", "tensorflow") as server:
        assert {json.loads(line)["severity"] for line in server.log.splitlines()} == {"INFO"}


def test_warnings_get_out_even_if_the_import_ends_the_process(tmp_path):
    (tmp_path / "tensorflow.py").write_text(_WARNING_TENSORFLOW)
    code = "from pathembed.model.networks.quiet_tensorflow import start_tensorflow; start_tensorflow(may_have_gpu=True)"
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (done.returncode, [line[0] for line in done.stderr.splitlines()]) == (3, ["W", "E"])


def test_keras_and_the_collector_are_left_usable(monkeypatch):
    monkeypatch.delitem(sys.modules, "keras", raising=False)
    with quick_import(), pytest.raises(ImportError):
        import keras  # noqa: F401
    assert ("keras" in sys.modules, gc.isenabled()) == (False, True)
