"""Choosing GPUs and surviving their faults, on logical devices."""

import functools
import logging
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from pathembed.model.encoder import load_encoder
from pathembed.model.engines.agreement import compare
from pathembed.model.errors import EngineFaultError, ModelError
from pathembed.model.options import ModelOptions
from pathembed.model.synthetic_tissue import draw_patches
from pathembed.serving.cli.settings import EmbedSettings
from pathembed.serving.settings import HostedSettings, ServeSettings
from tests.model.graph.test_translation import weight
from tests.support import gpus, networks
from tests.support.gpus import A100, P4, T4
from tests.support.on_first_use import tf
from tests.support.processes import pathembed

PATCHES = draw_patches(21, first_seed=300)
EXPECTED = np.stack([networks.sampled(each) for each in PATCHES]) / 255 @ weight(432, 20)


@pytest.fixture(scope="module")
def dense(tmp_path_factory):
    return str(networks.save(lambda images: networks.sampler(images) @ weight(432, 20), tmp_path_factory.mktemp("m")))


@pytest.fixture
def runs(monkeypatch):
    """Notes each batch as (GPU number, size). `runs.fault(number, size, vectors)` may raise, or change the vectors."""
    from pathembed.model.engines.tensorflow_engine import Replica

    class Runs(list):
        def fault(self, number, size, vectors):
            pass

    def run(replica, batch):
        vectors = real(replica, batch)
        if replica.gpu:
            noted.fault(replica.gpu.number, len(batch), vectors)
            noted.append((replica.gpu.number, len(batch)))
        return vectors

    noted, real = Runs(), Replica._run
    monkeypatch.setattr(Replica, "_run", run)
    return noted


def failing(kind, when):
    def fault(number, size, vectors):
        if when(number, size):
            raise getattr(tf.errors, kind)(None, None, "an injected fault")

    return fault


def assert_right(encoder):
    assert compare(next(encoder.stream([PATCHES])), EXPECTED).cosine > 0.9999


def loaded(model, **options):
    with load_encoder(ModelOptions(model, **options)) as encoder:
        assert_right(encoder)
    return encoder


def warnings(caplog):
    return "\n".join(each.getMessage() for each in caplog.records if each.levelno >= logging.WARNING)


def test_every_gpu_gets_a_replica_with_its_own_weights_and_every_size_is_checked(dense, monkeypatch, runs):
    gpus.install(monkeypatch, T4, T4)
    with load_encoder(ModelOptions(dense)) as encoder:
        assert set(runs) == {(number, size) for number in (0, 1) for size in (1, 4, 8)}
        runs.clear()
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(assert_right, [encoder] * 8))
    assert {number for number, _ in runs} == {0, 1}
    assert encoder.gpus == ("gpu:0 (Tesla T4)", "gpu:1 (Tesla T4)")
    held = [{each.device[-5:] for each in r._traced[1].captured_inputs} for r in encoder.batcher._engine.replicas]
    assert held == [{"CPU:1"}, {"CPU:2"}]


@pytest.mark.parametrize(
    ("cards", "asked", "precision"),
    [
        ([T4], "auto", "float16"),
        ([A100, P4], "auto", "float32"),
        ([A100], "bfloat16", "bfloat16"),
        ([T4], "bfloat16", "bfloat16"),
        ([A100], "tf32", "tf32"),
        ([A100], "float32", "float32"),
    ],
)
def test_the_precision_suits_the_cards_and_stays_on_them(dense, monkeypatch, cards, asked, precision):
    gpus.install(monkeypatch, *cards)
    encoder = loaded(dense, precision=asked)
    assert (encoder.info.engine, encoder.info.precision, len(encoder.gpus)) == ("tensorflow", precision, len(cards))
    assert tf.config.experimental.tensor_float_32_execution_enabled() == (precision == "tf32")


def test_auto_goes_through_the_precisions_to_the_model_as_saved(dense, monkeypatch, caplog):
    from pathembed.model.graph.build import elementwise

    caplog.set_level(logging.INFO, "pathembed")
    gpus.install(monkeypatch, A100)
    monkeypatch.setattr("pathembed.model.graph.translate.optimise", lambda graph: elementwise("add", graph, 1))
    assert loaded(dense).info.precision == "float32"
    refused = [line.split()[2] for line in caplog.messages if "is not used" in line]
    assert list(dict.fromkeys(refused)) == ["float16", "bfloat16", "tf32", "float32"]


def test_what_cannot_be_translated_runs_on_the_gpu_as_saved(tmp_path, monkeypatch, caplog):
    gpus.install(monkeypatch, T4)
    model = str(networks.save(lambda images: tf.sort(networks.sampler(images)), tmp_path))
    with load_encoder(ModelOptions(model)) as encoder:
        assert (encoder.info.precision, len(encoder.gpus)) == ("float32", 1)
    assert "HLO operation sort" in warnings(caplog)
    with pytest.raises(ModelError, match=r"cannot run in float16: .*sort.*--precision auto"):
        load_encoder(ModelOptions(model, precision="float16"))


@pytest.mark.parametrize(
    ("options", "variable", "numbers"),
    [
        ({"device": "gpu"}, None, [0, 1]),
        ({"device": "gpu:1"}, None, [1]),
        ({"device": "cpu"}, None, []),
        ({"engine": "openvino"}, None, []),
        ({}, "3,2", [0, 1]),
        ({"on_worker": True}, "3,2", [0]),
        ({"on_worker": True}, None, [0, 1]),
    ],
)
def test_only_the_gpus_that_are_meant_are_opened(monkeypatch, options, variable, numbers):
    from pathembed.model.engines.gpus import open_gpus

    state = gpus.install(monkeypatch, T4, T4)
    if variable:
        monkeypatch.setenv("CUDA_VISIBLE_DEVICES", variable)
    assert [each.number for each in open_gpus(ModelOptions(**options))] == state.visible == numbers


def test_a_users_program_keeps_the_gpus_that_we_do_not_use(monkeypatch):
    from pathembed.model.engines.gpus import open_gpus

    state = gpus.install(monkeypatch, T4, T4)
    assert not open_gpus(ModelOptions(precision="int8", in_users_program=True))
    (gpu,) = open_gpus(ModelOptions(device="gpu:1", in_users_program=True))
    assert (gpu.device[-5:], state.visible) == ("CPU:2", [0, 1])
    state.visible = [1]
    with pytest.raises(ModelError, match="gpu:0 is hidden"):
        open_gpus(ModelOptions(device="gpu:0", in_users_program=True))


def test_a_driver_without_a_usable_gpu_is_a_warning_or_an_error(dense, monkeypatch, caplog):
    gpus.install(monkeypatch)
    assert loaded(dense, precision="float32").info.engine == "openvino"
    assert "'.[gpu]'" in warnings(caplog)
    with pytest.raises(ModelError, match=r"can use no GPU.*\[gpu\]"):
        loaded(dense, precision="float32", device="gpu")
    caplog.clear()
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
    loaded(dense, precision="float32")
    assert not warnings(caplog)
    with pytest.raises(ModelError, match="CUDA_VISIBLE_DEVICES"):
        loaded(dense, device="gpu")


def test_a_gpu_that_aborts_its_trial_is_left_out(dense, monkeypatch, caplog):
    gpus.install(monkeypatch, T4, T4)
    last_words = "print('F0000 00:01 no cuDNN\\n@ 0x7f', file=sys.stderr, flush=True); os.kill(os.getpid(), 9)"
    monkeypatch.setattr("pathembed.model.engines.gpus._TRIAL", gpus.trial(f"n and sys.exit(); {last_words}"))
    assert loaded(dense).gpus == ("gpu:1 (Tesla T4)",)
    assert "gpu:0 failed at start: F0000 00:01 no cuDNN. See in nvidia-smi" in warnings(caplog)
    with pytest.raises(ModelError, match="gpu:0 failed at start"):
        loaded(dense, device="gpu")


def test_the_trial_passes_on_a_device_that_works():
    from pathembed.model.engines.gpus import _TRIAL

    assert subprocess.run([*_TRIAL[:-1], "CPU", "0"], capture_output=True, timeout=300).returncode == 0


def test_gpus_that_fail_on_the_model_leave_it_to_the_cpu(dense, monkeypatch, runs, caplog):
    gpus.install(monkeypatch, P4, P4)
    runs.fault = failing("InternalError", lambda number, size: number == 0)
    assert loaded(dense).gpus == ("gpu:1 (Tesla P4)",)
    runs.fault = failing("ResourceExhaustedError", lambda number, size: True)
    assert loaded(dense, precision="float32").info.engine == "openvino"
    assert "gpu:1 failed at start: an injected fault" in warnings(caplog)
    with pytest.raises(ModelError, match="gpu:0 failed at start: an injected fault"):
        loaded(dense, device="gpu")


def test_one_wrong_row_of_one_batch_size_on_one_gpu_is_found(dense, monkeypatch, runs, caplog):
    def fault(number, size, vectors):
        if (number, size) == (1, 8):
            vectors[-1] = vectors[0]

    gpus.install(monkeypatch, P4, P4)
    runs.fault = fault
    assert loaded(dense).gpus == ("gpu:0 (Tesla P4)",)
    assert "gpu:1 failed at start: batches of 8 have cosine" in warnings(caplog)


def test_batches_fit_each_gpus_memory_and_shrink_when_it_runs_out(dense, monkeypatch, runs, caplog):
    gpus.install(monkeypatch, T4, T4)
    runs.fault = failing("ResourceExhaustedError", lambda number, size: number == 1 and size > 4)
    with load_encoder(ModelOptions(dense)) as encoder:
        engine = encoder.batcher._engine
        assert [each.sizes for each in engine.replicas] == [(1, 4, 8), (1, 4)]
        runs.fault = failing("ResourceExhaustedError", lambda number, size: size > 1)
        for _ in range(engine.lanes):
            assert compare(engine.encode(PATCHES[:8]), EXPECTED[:8]).cosine > 0.9999
        assert engine.batch_size == 1
        assert_right(encoder)
        runs.fault = lambda number, size, vectors: None
        monkeypatch.setattr("pathembed.model.engines.tensorflow_engine._SHRUNK_SECONDS", 0)
        for _ in range(engine.lanes):
            engine.encode(PATCHES[:1])
        assert [each.sizes for each in engine.replicas] == [(1, 4, 8), (1, 4)]
    assert "run out of memory on gpu:0" in warnings(caplog)


def test_a_batch_size_that_cannot_be_compiled_is_left_out(dense, monkeypatch, runs):
    gpus.install(monkeypatch, T4)
    runs.fault = failing("UnknownError", lambda number, size: size == 8)
    encoder = loaded(dense)
    assert (encoder.info.precision, encoder.batcher._engine.batch_size) == ("float16", 4)


def test_a_gpu_that_gives_nan_for_everything_is_not_taken_for_an_overflow(dense, monkeypatch, runs, caplog):
    gpus.install(monkeypatch, T4)
    with load_encoder(ModelOptions(dense)) as encoder:
        runs.fault = lambda number, size, vectors: vectors.fill(np.nan)
        with pytest.raises(EngineFaultError, match="not finite"):
            assert_right(encoder)
    assert "overflow" not in warnings(caplog)


def test_float32_turns_tf32_off_again(dense, monkeypatch):
    gpus.install(monkeypatch, A100)
    with load_encoder(ModelOptions(dense, precision="float32")) as encoder:
        tf.config.experimental.enable_tensor_float_32_execution(True)
        assert_right(encoder)
    assert not tf.config.experimental.tensor_float_32_execution_enabled()


def test_in_a_worker_a_gpu_that_stops_tensorflow_from_starting_is_hidden(monkeypatch, caplog):
    from pathembed.model.engines.gpus import open_gpus

    def refuse(kind):
        raise RuntimeError("cudaSetDevice() failed: out of memory")

    state = gpus.install(monkeypatch, T4)
    monkeypatch.setattr("pathembed.model.engines.gpus._TRIAL", gpus.trial("sys.exit('it is not to be tried')"))
    monkeypatch.setattr(tf.config, "list_logical_devices", refuse)
    assert open_gpus(ModelOptions(on_worker=True)) == state.visible == []
    assert "out of memory. See in nvidia-smi" in warnings(caplog)


def test_a_gpu_that_fails_later_costs_no_vector_until_it_is_the_last(dense, monkeypatch, runs, caplog):
    gpus.install(monkeypatch, T4, T4)
    with load_encoder(ModelOptions(dense)) as encoder:
        once = iter([True])
        runs.fault = failing("InternalError", lambda number, size: next(once, False))
        assert_right(encoder)
        assert not warnings(caplog)
        runs.fault = failing("InternalError", lambda number, size: number == 0)
        with ThreadPoolExecutor(4) as pool:
            list(pool.map(assert_right, [encoder] * 8))
        assert "gpu:0 (Tesla T4) failed twice" in warnings(caplog)
        runs.fault = failing("InternalError", lambda number, size: True)
        with pytest.raises(EngineFaultError, match="an injected fault"):
            assert_right(encoder)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"device": "gpu:2"}, "There is no gpu:2. Choose from gpu:0, gpu:1"),
        ({"device": "cuda"}, "Give auto, cpu, gpu, or gpu:N"),
        ({"device": "gpu:-1"}, "Give auto, cpu, gpu, or gpu:N"),
        ({"device": "gpu", "precision": "int8"}, "int8 runs on the CPU alone"),
        ({"engine": "openvino", "precision": "float16"}, "has no float16"),
        ({"precision": "tf32"}, "compute capability 8.0"),
    ],
)
def test_choices_that_cannot_be_met(dense, monkeypatch, options, message):
    gpus.install(monkeypatch, T4, T4)
    with pytest.raises(ModelError, match=message):
        loaded(dense, **options)


def test_the_flag_is_read_by_every_command_that_embeds(tmp_path):
    for settings in (ServeSettings, HostedSettings, functools.partial(EmbedSettings, out=tmp_path)):
        assert settings(device="gpu:3").model_options().gpu_number == 3
    done = pathembed("bench", "--device", "cuda")
    assert (done.returncode, done.stderr[:29]) == (1, "pathembed: --device is 'cuda'")
