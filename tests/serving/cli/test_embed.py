"""`pathembed embed` and `pathembed check`, as processes."""

import contextlib
import csv
import json
import os
import pty
import subprocess
import threading

import numpy as np
import pytest

from pathembed.pathology.slides.cohort import shard_of
from pathembed.pathology.slides.inputs.reference import Reference
from tests.support.cluster import Cluster
from tests.support.dicom import TISSUE, as_jpeg, slide, sparse, write
from tests.support.processes import PATHEMBED, eventually, pathembed
from tests.support.slide_files import write_ome
from tests.support.slides import SECTION, assert_cut_from, pyramid, read_h5, write_tiff


@pytest.fixture
def flags(sampler, tmp_path):
    return ["--model", str(sampler), "--precision", "float32", "--out", str(tmp_path / "out")]


def summary(folder, name="summary.csv"):
    with (folder / "out" / name).open(encoding="utf-8-sig") as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def test_a_bad_slide_fails_alone_and_a_second_run_skips_the_rest(flags, tmp_path):
    write_tiff(tmp_path / "=[red]good.tif")
    (tmp_path / "broken.svs").write_bytes(b"junk")
    for status in ("done", "skipped"):
        result = pathembed("embed", tmp_path, *flags)
        assert result.returncode == 1
        assert {name: row["status"] for name, row in summary(tmp_path).items()} == {
            "'=[red]good": status,
            "broken": "failed",
        }
        assert "broken.svs does not begin as a .svs file does" in result.stdout
        assert "Traceback" not in result.stderr
        assert "\x1b" not in result.stdout + result.stderr
    assert_cut_from(SECTION, *read_h5(tmp_path / "out/=[red]good.h5"))


def test_a_manifests_scale_comes_before_the_flag(flags, tmp_path):
    write_tiff(tmp_path / "a.tif", mpp=None), write_tiff(tmp_path / "b.tif", mpp=None)
    (tmp_path / "list.csv").write_text("slide,mpp\na.tif,0.25\nb.tif,\n")
    assert pathembed("embed", tmp_path / "list.csv", "--slide-mpp", 0.5, "--all", *flags).returncode == 0
    assert [row["patches"] for row in summary(tmp_path).values()] == ["6", "35"]


def test_a_terminal_gets_a_bar(flags, tmp_path):
    screen, terminal = pty.openpty()
    command = [PATHEMBED, "embed", write_tiff(tmp_path / "a.tif"), "--overlap", "200", *flags]
    shown = b""
    with subprocess.Popen(
        command, stderr=terminal, stdout=terminal, env=os.environ | {"TERM": "xterm", "COLUMNS": "150"}
    ):
        os.close(terminal)
        with contextlib.suppress(OSError), os.fdopen(screen, "rb", 0) as output:
            while chunk := output.read(4096):
                shown += chunk
    assert "━".encode() in shown
    assert b"1 done" in shown


@pytest.mark.parametrize("first", [0, 1])
def test_shards_cover_every_slide_once(flags, tmp_path, first):
    for index in range(3):
        write(tmp_path / f"slides/{index}.dcm", slide())
    names = []
    for index in (first, first + 1):
        assert pathembed("embed", tmp_path / "slides", "--shard", f"{index}/2", *flags).returncode == 0
        names += summary(tmp_path, f"summary-{index}-of-2.csv")
    assert sorted(names) == ["0", "1", "2"]


def test_shards_keep_their_slides_when_the_listing_changes(tmp_path):
    slides = [Reference("file", name, name) for name in "abcdefg"]
    first, second = shard_of(slides[1:], 0, 2, tmp_path), shard_of(slides, 1, 2, tmp_path)
    assert sorted(each.name for each in first + second if each.name != "a") == list("bcdefg")


def test_a_damaged_tile_does_not_take_the_cohort_down(flags, tmp_path):
    data = bytearray(write_tiff(tmp_path / "a.tif", np.tile(SECTION, (2, 2, 1)), compression="jpeg").read_bytes())
    data[len(data) // 8 : len(data) // 8 + 3000] = bytes(3000)
    (tmp_path / "a.tif").write_bytes(data)
    write_tiff(tmp_path / "b.tif")
    assert pathembed("embed", tmp_path, *flags).returncode == 1
    assert {name: row["status"] for name, row in summary(tmp_path).items()} == {"a": "failed", "b": "done"}


def test_namesakes_and_neighbours_that_come_later_neither_replace_nor_repeat(flags, tmp_path):
    for number, folder in enumerate(("p1", "p2")):
        write_tiff(tmp_path / f"slides/{folder}/HE.tif", SECTION[:: 1 - 2 * number])
        pathembed("embed", tmp_path / "slides", *flags)
        pathembed("embed", *[write(tmp_path / f"dump/{folder}-{n}", each) for n, each in enumerate(pyramid())], *flags)
    assert len(list(tmp_path.glob("out/*.h5"))) == 4


class Stall:
    """Holds back the store's answer once a slide is partly embedded."""

    def __init__(self, archive, out):
        self.reached, self.released, self._out = threading.Event(), threading.Event(), out
        archive.intercept = self._intercept

    def _intercept(self, request):
        if any(each.stat().st_size for each in self._out.glob(".pathembed/*/*.vectors")) and not self.released.is_set():
            self.reached.set()
            self.released.wait(120)


def test_after_kill_9_a_run_carries_on_and_ends_the_same(flags, archive, tmp_path):
    level, out = slide(SECTION, tile=(20, 20)), tmp_path / "out"
    command, stall = ["embed", archive.add(level), "--overlap", "160", *flags], Stall(archive, out)
    with subprocess.Popen([PATHEMBED, *command], stderr=subprocess.DEVNULL) as process:
        assert stall.reached.wait(120)
        process.kill()
    assert [each.name for each in out.iterdir()] == [".pathembed"]
    stall.released.set()
    assert "resuming after" in pathembed(*command).stderr
    assert pathembed(*command, "--out", tmp_path / "whole").returncode == 0
    for name in (f"{level.SeriesInstanceUID}.{suffix}" for suffix in ("h5", "png")):
        assert (out / name).read_bytes() == (tmp_path / "whole" / name).read_bytes()
    assert {each.name for each in out.glob(".pathembed/*/*")} == {"lock", "overview", "record.json"}


def test_a_cluster_finishes_although_a_worker_is_killed(flags, archive, tmp_path):
    levels = [slide(SECTION, tile=(20, 20)) for _ in range(3)]
    stall, urls = Stall(archive, tmp_path / "out"), [archive.add(each) for each in levels]
    with Cluster(workers=2) as cluster:
        command = [PATHEMBED, "embed", *urls, "absent.svs", "--overlap", "160", "--scheduler", cluster.address, *flags]
        with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as process:
            assert stall.reached.wait(120)
            eventually(cluster.busy_workers)[0].process.kill()
            stall.released.set()
            assert "3 done, 0 skipped, 1 failed" in process.communicate(timeout=180)[0]
    results = [read_h5(tmp_path / f"out/{each.SeriesInstanceUID}.h5") for each in levels]
    for features, coords in results:
        assert_cut_from(SECTION, features, coords)
        assert np.array_equal(coords, results[0][1])


@pytest.mark.parametrize(
    ("flag", "value"), [("--shard", "3/2"), ("--overlap", -1), ("--mpp", 0), ("--format", "pt"), ("--icc", "LAB")]
)
def test_a_bad_flag_is_refused_before_any_work(flags, flag, value):
    result = pathembed("embed", "a.svs", flag, value, *flags)
    assert result.returncode == 1
    assert result.stderr.startswith("pathembed: ")


def test_what_an_earlier_run_left_of_a_slide_that_now_fails_is_named(flags, tmp_path):
    pathembed("embed", write_tiff(tmp_path / "a.tif"), *flags)
    pathembed("embed", write_tiff(tmp_path / "a.tif", SECTION[..., 0] * np.uint16(257)), *flags)
    assert "not to be trusted if the slide has changed or is now rejected: a.h5" in summary(tmp_path)["a"]["note"]


def test_check_tells_what_embed_would_do_with_each_slide_of_a_folder(tmp_path):
    write_ome(tmp_path / "a.ome.tif", (SECTION, {"PhysicalSizeX": 0.25, "Name": "scan"}), (TISSUE, {"Name": "label"}))
    write_tiff(tmp_path / "b.tif", mpp=None), write(tmp_path / "c.dcm", slide()), write(tmp_path / "d.dcm", slide())
    first, second, *others = json.loads(pathembed("check", tmp_path, "--json").stdout)["slides"]
    assert (first["reader"], first["scene"]["title"], first["not_embedded"]) == ("tifffile", "scan", ["label"])
    assert (first["mpp_source"], first["plan"]["shrink"], first["plan"]["grid_patches"]) == ("OME's PhysicalSize", 2, 6)
    assert "--default-mpp" in second["problem"]
    assert [each["format"] for each in others] == ["DICOM", "DICOM"]
    text = pathembed("check", tmp_path / "b.tif", "--default-mpp", 0.5).stdout
    assert "would read level 0 as it is, at 0.5 µm a pixel, and take the tissue among 35 patches" in text
    assert pathembed("check", tmp_path / "absent.svs").returncode == 1


def test_check_describes_a_series_in_orthanc(orthanc):
    url = orthanc.add(*pyramid(TISSUE, encode=as_jpeg))
    report = json.loads(pathembed("check", url, "--json").stdout)
    facts = [
        (each["width"], each["mpp"], each["compression"], each["icc_profile"]["bytes"]) for each in report["levels"]
    ]
    assert facts == [(700, 0.5, "JPEG", 864), (350, 1, "JPEG", 864)]
    assert [each["met"] for each in report["requirements"]] == [True] * 8
    assert "Not tissue: LABEL" in pathembed("check", url).stdout


@pytest.mark.parametrize(
    ("build", "missed"),
    [
        (lambda: slide(TotalPixelMatrixFocalPlanes=2), [5]),
        (lambda: sparse(slide(), [3, 1]), [8]),
        (lambda: slide(TISSUE, lambda tile: as_jpeg(tile)[:900]), [7]),
        (lambda: slide(SOPClassUID="1.2.840.10008.5.1.4.1.1.2"), [1]),
    ],
)
def test_check_names_the_requirement_that_a_file_misses(tmp_path, build, missed):
    report = json.loads(pathembed("check", write(tmp_path / "a.dcm", build()), "--json").stdout)
    assert [each["number"] for each in report["requirements"] if each["met"] is False] == missed
