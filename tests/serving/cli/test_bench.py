"""`pathembed bench`. Its figures are not judged here, only what is said of them."""

import importlib
import re
from dataclasses import replace

import numpy as np
import pytest

from pathembed.model import speed
from pathembed.model.engines import cpu
from pathembed.model.errors import ModelError
from pathembed.pathology.errors import SlideError
from pathembed.serving.cli.settings import BenchSettings
from tests.support.checkpoints import write_timm
from tests.support.client import saved
from tests.support.dicom import TISSUE

bench = importlib.import_module("pathembed.serving.cli.bench")  # its package has a command of that name


@pytest.fixture
def run(monkeypatch, sampler, capsys):
    monkeypatch.setattr(speed, "_RATE_SECONDS", 0)
    monkeypatch.setattr(speed, "_LATENCY_SECONDS", 0)
    monkeypatch.setattr(bench.malloc_limits, "limit_arenas", lambda threads: None)

    def run_bench(slide=None, model=sampler, **flags):
        bench.run_bench(BenchSettings(model=str(model), slide_mpp=0.5, **flags), slide and str(slide))
        return capsys.readouterr().out

    return run_bench


@pytest.fixture
def slide(tmp_path):
    (tmp_path / "a.png").write_bytes(saved(TISSUE))
    return tmp_path / "a.png"


def test_each_precision_gets_a_row_or_its_reason(run, slide, monkeypatch):
    def choose(weights, options):
        if options.precision == "int8":
            raise ModelError("It is too far off.")
        checked = real(weights, replace(options, precision="float32"))
        checked.engine.precision = "bfloat16" if options.precision == "auto" else options.precision
        return checked

    real = speed.choose_engine
    monkeypatch.setattr(speed, "choose_engine", choose)
    said = run(slide, all=True)
    figures = r" +openvino +[\d.]+ +[\d.]+ ms +1\.000000 +1\.000000"
    assert re.search(f"^bfloat16{figures}  <- with these flags\nfloat32{figures}\nint8 +not run: It is too", said, re.M)
    assert cpu.name() in said
    assert f"a: {(TISSUE.shape[0] // 224) * (TISSUE.shape[1] // 224)} patches" in said


def test_a_slide_is_cut_at_the_models_input_size(run, slide, tmp_path):
    said = run(slide, write_timm(tmp_path / "vit", size=96, depth=1), precision="float32", all=True)
    assert f"a: {(TISSUE.shape[0] // 96) * (TISSUE.shape[1] // 96)} patches" in said


def test_a_precision_that_is_named_is_the_only_one(run):
    assert re.findall(r"^(\w+) +openvino", run(precision="float32"), re.M) == ["float32"]


@pytest.mark.parametrize(("rate", "verdict"), [(1e-3, "Reading bounds"), (1e12, "The encoder bounds")])
def test_the_slower_part_is_named(run, slide, monkeypatch, rate, verdict):
    real = bench.measure_reading
    monkeypatch.setattr(bench, "measure_reading", lambda *arguments: replace(real(*arguments), rate=rate))
    assert verdict in run(slide, precision="float32", all=True)


def test_a_slide_that_cannot_be_timed(run, slide):
    slide.write_bytes(saved(np.full_like(TISSUE, 245)))
    with pytest.raises(SlideError, match="--all"):
        run(slide)


def test_a_wrong_slide_path_is_noticed_before_the_model_is_looked_for(run, tmp_path):
    with pytest.raises(SlideError, match=r"absent\.svs"):
        run(tmp_path / "absent.svs", tmp_path / "no-model")
