"""The manual matches the product."""

import re
from pathlib import Path

import numpy as np
import typer.main

from pathembed.serving.cli import app
from pathembed.serving.cli.flags import flag_of
from pathembed.serving.cli.help_pages import COMMANDS
from pathembed.serving.predict.error_codes import CODES
from pathembed.serving.settings import ServeSettings
from tests.support import processes
from tests.support.dicom import TISSUE
from tests.support.slides import write_tiff

ROOT = Path(__file__).parents[1]


def test_every_flag_and_error_code_is_listed():
    commands = typer.main.get_command(app).commands.values()
    flags = {word for command in commands for each in command.params for word in each.opts if word.startswith("--")}
    assert flags == set(re.findall(r"--[a-z][\w-]*", (ROOT / "docs/settings.md").read_text())) - {"--help", "--cpus"}
    assert set(CODES.values()) <= set(re.findall(r"[A-Z_]+_ERROR", (ROOT / "docs/predict.md").read_text()))


def test_help_groups_every_command_and_flag():
    names = sorted(each.callback.__name__ for each in app.registered_commands)
    assert sorted(" ".join(COMMANDS.values()).split()) == names
    assert re.search(r"Use the vectors:\s+view ", processes.pathembed("--help").stdout)
    text = processes.pathembed("serve", "--help").stdout
    assert all(re.search(rf"(?m)^  {flag_of(each)}\s", text) for each in ServeSettings.model_fields)
    assert re.search(r"Encoder:\s+--model ", text)


def test_links_between_pages_lead_somewhere():
    for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")):
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / path if path else page
            headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor else []
            assert target.exists()
            assert not anchor or anchor in [re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings]


def test_every_source_file_that_a_page_names_exists():
    pattern = r"`((?:serving|analysis|pathology|dicom_io|model|net|container|docs|tests)/[\w/.-]*)`"
    named = {
        each for page in (ROOT / "README.md", *ROOT.glob("docs/*.md")) for each in re.findall(pattern, page.read_text())
    }
    assert len(named) > 30 and [each for each in named if not (ROOT / each).exists()] == []


def test_the_path_from_slides_and_a_spreadsheet_to_a_heatmap_runs(sampler, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for index in range(4):
        write_tiff(tmp_path / f"slides/{index}.tif", np.roll(TISSUE, index, axis=0) // (1 + index % 2))
    page = (ROOT / "docs/classifiers.md").read_text()
    table, commands, code = (page.split(f"```{each}\n")[1].partition("```")[0] for each in ("csv", "sh", "python"))
    rows = (f"{index}.tif,{'ab'[index % 2]},P{index}" for index in range(4))
    Path("labels.csv").write_text("\n".join([table.splitlines()[0], *rows]))
    for line in commands.splitlines():
        words = [sampler if word == "dinov2-small" else word for word in line.split()[1:]]  # tests have no hub
        run = processes.pathembed(*words, cwd=tmp_path, PATHEMBED_PRECISION="float32")
        assert run.returncode == 0, run.stderr
    assert all(Path(each).exists() for each in ("heatmaps/0.png", "tumour.html", "tumour.out-of-fold.csv"))
    exec(code, names := {})
    assert [each["label"] for each in names["rows"]] == list("abab") and names["scores"]["classes"] == ["a", "b"]
