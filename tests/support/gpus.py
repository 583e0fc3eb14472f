"""Stands in for GPUs where TensorFlow lists them. Each is a logical CPU device, on which the real code then runs."""

import sys
from types import SimpleNamespace

from tests.support.on_first_use import tf

T4, A100, P4 = ("Tesla T4", (7, 5)), ("NVIDIA A100", (8, 0)), ("Tesla P4", (6, 1))


def trial(code):
    """A trial of a GPU that runs this instead, with the GPU's number as n."""
    return sys.executable, "-IS", "-c", f"import os, sys; n = int(sys.argv[1]); {code}"


def _spare_devices():
    """TensorFlow takes new devices only before it starts, so it is started again, as its own tests do."""
    from tensorflow.python.eager import context

    if len(tf.config.list_logical_devices("CPU")) == 1:
        context._reset_context()
        (cpu,) = tf.config.list_physical_devices("CPU")
        tf.config.set_logical_device_configuration(cpu, [tf.config.LogicalDeviceConfiguration()] * 3)
    return tf.config.list_logical_devices("CPU")[1:]


def install(monkeypatch, *cards):
    """Gives a namespace whose `visible` is the cards that TensorFlow has been left with."""
    from pathembed.model.engines import cpu, gpus, tensorflow_engine

    logical, state = _spare_devices(), SimpleNamespace(visible=list(range(len(cards))))

    def for_gpus(name, answer):
        real = getattr(tf.config, name)
        monkeypatch.setattr(tf.config, name, lambda kind=None: answer() if kind == "GPU" else real(kind))

    for_gpus("list_physical_devices", lambda: list(range(len(cards))))
    for_gpus("get_visible_devices", lambda: state.visible)
    for_gpus("list_logical_devices", lambda: [logical[each] for each in state.visible])
    monkeypatch.setattr(tf.config, "set_visible_devices", lambda devices, kind: setattr(state, "visible", devices))
    monkeypatch.setattr(tf.config.experimental, "set_memory_growth", lambda device, grows: None)
    details = [{"device_name": name, "compute_capability": capability} for name, capability in cards]
    monkeypatch.setattr(tf.config.experimental, "get_device_details", details.__getitem__)
    monkeypatch.setattr(cpu, "may_have_gpu", lambda: True)
    monkeypatch.setattr(gpus, "_TRIAL", trial("pass"))
    monkeypatch.setattr(gpus, "_problem_of", gpus._problem_of.__wrapped__)
    monkeypatch.setattr(tensorflow_engine, "_GPU_BATCH_SIZES", (1, 4, 8))
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    return state
