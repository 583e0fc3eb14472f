"""`pathembed patches`, as a process."""

from tests.support.processes import pathembed
from tests.support.tiles import assert_rows, save, tile


def test_a_broken_tile_is_named_in_every_run_and_the_rest_are_written(model_flags, tmp_path):
    tiles = {name: save(tmp_path / "tiles" / name, tile(seed)) for seed, name in enumerate(["a.png", "c/c.tif"])}
    (tmp_path / "tiles/b\x1b[2J.png").write_bytes(b"\x89PNG\r\n\x1a\n")
    for counts in ("2 done, 0 skipped, 1 failed", "0 done, 2 skipped, 1 failed"):
        result = pathembed("patches", "tiles", "--out", "new/tiles.h5", *model_flags, cwd=tmp_path)
        assert result.returncode == 1 and counts in result.stdout
        assert "b [2J.png was left out" in result.stderr
        assert "Traceback" not in result.stderr and "\x1b" not in result.stderr
        assert_rows(tmp_path / "new/tiles.h5", tiles)


def test_a_wrong_out_is_refused_before_the_model_loads(tmp_path):
    (tmp_path / "labels.csv").write_text("mine")
    for out, cause in {"labels.csv": "not overwritten", ".": "is a folder", "gs://a/b.h5": "on disk"}.items():
        result = pathembed("patches", ".", "--out", out, "--model", "absent", cwd=tmp_path)
        assert result.returncode == 1 and cause in result.stderr
    assert (tmp_path / "labels.csv").read_text() == "mine"


def test_embed_suggests_it_once(model_flags, tmp_path):
    for index in range(20):
        save(tmp_path / f"tiles/{index}.jpg", tile(index))
    result = pathembed("embed", "tiles", "--out", "out", *model_flags, cwd=tmp_path)
    said = result.stdout + result.stderr
    assert result.returncode == 1 and said.count("pathembed patches") == 1 and len(said.splitlines()) < 10
