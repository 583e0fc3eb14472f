"""`import pathembed` in a researcher's own folder. `make check-wheel` does the same from a wheel and a git URL."""

import inspect
import subprocess
import sys
from dataclasses import asdict

import pytest

import pathembed
from pathembed.model.options import ModelOptions
from pathembed.pathology.slides.options import SlideOptions
from pathembed.serving.cli.settings import EmbedSettings
from pathembed.serving.jobs.records import Parameters
from tests.container.dockerfile import ROOT


def python(*arguments, folder):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_importing_loads_no_library(tmp_path):
    code = "import sys; before = set(sys.modules); import pathembed; print(*set(sys.modules) - before)"
    loaded = {each.partition(".")[0] for each in python("-c", code, folder=tmp_path).split()}
    assert loaded - sys.stdlib_module_names == {"pathembed"}


def test_a_users_files_with_our_folders_names_are_not_imported(tmp_path):
    for name in ("model", "serving", "analysis", "pathology", "dicom_io", "net"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('imported')")
    python("-c", "from pathembed import *; import pathembed.serving.process.server", folder=tmp_path)
    assert python("-m", "pathembed", "--version", folder=tmp_path).startswith("pathembed ")


@pytest.mark.parametrize("is_in_checkout", [False, True])
def test_top_level_pathology_has_the_same_three_names(tmp_path, is_in_checkout):
    code = "import pathembed as a, pathology as b; print(*(n for n in b.__all__ if getattr(a, n) is getattr(b, n)))"
    assert python("-c", code, folder=ROOT if is_in_checkout else tmp_path) == "PathologyError SlideFeatures embed_slide"


def test_flags_python_and_jobs_have_the_same_defaults():
    defaults = asdict(SlideOptions()) | asdict(ModelOptions()) | asdict(ModelOptions().vit)
    arguments = {name: each.default for name, each in inspect.signature(pathembed.embed_slide).parameters.items()}
    del arguments["formats"]  # those beyond HDF5
    settings = EmbedSettings(out="out")
    assert (settings.slide_options(), asdict(settings.model_options({}))) == (SlideOptions(), asdict(ModelOptions()))
    for given in (arguments, Parameters().model_dump()):
        shared = given.keys() & defaults.keys()
        assert len(shared) > 7 and {name: given[name] for name in shared} == {name: defaults[name] for name in shared}
    loading = {name: each.default for name, each in inspect.signature(pathembed.load).parameters.items()}
    assert loading.items() <= defaults.items()
