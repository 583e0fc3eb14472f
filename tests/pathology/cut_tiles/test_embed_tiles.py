"""Folders of cut tiles, in this process."""

import copy
import dataclasses
import logging
import os
import shutil
import zipfile
from concurrent.futures import ThreadPoolExecutor

import h5py
import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image

from pathembed.model.encoder import shared_encoder
from pathembed.model.options import ModelOptions
from pathembed.pathology.cut_tiles.among_slides import with_tiles_noticed
from pathembed.pathology.cut_tiles.embed_tiles import embed_tiles
from pathembed.pathology.cut_tiles.listing import list_tiles
from pathembed.pathology.errors import PathologyError
from pathembed.pathology.slides.inputs.find_slides import find_slides
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import SlideOptions, StoreAccess
from tests.support.file_server import FileServer
from tests.support.slides import write_tiff
from tests.support.tiles import assert_rows, save, tile


@pytest.fixture
def encoder(sampler):
    return shared_encoder(ModelOptions(str(sampler), precision="float32"))


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "tiles"


@pytest.fixture
def out(tmp_path):
    return tmp_path / "tiles.h5"


@pytest.fixture
def left_out():
    return {}


@pytest.fixture
def run(encoder, folder, out, left_out):
    def embed(place=folder, encoder=encoder, progress=lambda done, total: None):
        with Opener(StoreAccess()) as opener:
            return embed_tiles(list_tiles(opener.place(str(place))), encoder, out, progress, left_out.__setitem__)

    return embed


@pytest.fixture
def said(caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("pathembed"), "propagate", True)
    return caplog


def small_tiles(folder, count, suffix="png"):
    names = (f"{index:03}.{suffix}" for index in range(count))
    return {name: save(folder / name, tile(seed, 32)) for seed, name in enumerate(names)}


def test_tiles_as_people_have_them(run, folder, out, said):
    names = {"a/b/c/deep.PNG": 96, "a.TIF": 224, "a.bmp": 512, "co\u0302lon.png": 224, "one.png": 1}
    tiles = {name: save(folder / name, tile(seed, side)) for seed, (name, side) in enumerate(names.items())}
    tiles |= {name: save(folder / name, tile(7, 300, 100)) for name in ("wide.png", "wider.png")}
    tiles["caf\\xe9.png"] = save(folder / os.fsdecode(b"caf\xe9.png"), tile(8))
    exif = Image.Exif()
    exif[274] = 6
    for name, mode in {"grey.png": "L", "grey.tif": "L", "p.png": "P", "p.tif": "P", "turned.jpg": "RGB"}.items():
        save(folder / name, Image.fromarray(tile(9)).convert(mode), **{"exif": exif} if "jpg" in name else {})
        with Image.open(folder / name) as image:
            tiles[name] = np.asarray(image.convert("RGB"))
    is_opaque = np.indices((224, 224, 1))[0] < 100
    for name in ("alpha.png", "alpha.tiff"):
        save(folder / name, np.dstack([tile(10), np.uint8(255) * is_opaque]))
        tiles[name] = np.where(is_opaque, tile(10), np.uint8(255))
    imagecodecs.imwrite(folder / "16.png", tile(11) * np.uint16(257))
    tifffile.imwrite(folder / "16.tif", tile(11) * np.uint16(257))
    tifffile.imwrite(folder / "channels.tif", np.moveaxis(tile(11), 2, 0), imagej=True, metadata={"axes": "CYX"})
    tiles |= dict.fromkeys(("16.png", "16.tif", "channels.tif"), tile(11))
    for litter in ("._a.bmp", "__MACOSX/a.png", ".ipynb_checkpoints/a.png", "Thumbs.db", "labels.csv"):
        (folder / litter).parent.mkdir(exist_ok=True)
        (folder / litter).write_bytes(b"litter")
    (folder / "a/loop").symlink_to(folder)
    (folder / "linked").symlink_to(folder / "a/b/c")
    tiles["linked/deep.PNG"] = tiles["a/b/c/deep.PNG"]

    assert run().left_out == 0
    assert_rows(out, tiles)
    assert said.text.count("not square") == 1
    with h5py.File(out) as file:
        assert set(file.attrs) == {"pathembed_format", "pathembed_version", "model", "model_sha256", "precision", "icc"}
    assert sorted(each.name for each in out.parent.iterdir()) == ["tiles", "tiles.h5"]


def test_a_zip_from_macos_and_a_bucket(run, folder, out, tmp_path, bucket, monkeypatch):
    tiles = {name: save(folder / name, tile(seed)) for seed, name in enumerate(["a/ö.png", "b.tif"])}
    with zipfile.ZipFile(archive := tmp_path / "tiles.zip", "w", zipfile.ZIP_DEFLATED) as file:
        file.writestr("__MACOSX/._b.tif", b"litter")
        for name in tiles:
            file.write(folder / name, name.replace("ö", "??"))
            bucket.put(f"cut-tiles/{name}", (folder / name).read_bytes())
    archive.write_bytes(archive.read_bytes().replace(b"??.png", "ö.png".encode()))  # UTF-8, without the flag
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", bucket.url)
    for place in (archive, f"gs://{bucket.name}/cut-tiles"):
        assert run(place).left_out == 0
        assert_rows(out, tiles)
        out.unlink()


def test_a_prefix_in_s3(run, folder, out, tmp_path, monkeypatch):
    tiles = small_tiles(folder, 5)
    with FileServer() as store:
        store.files = {f"cut/{name}": (folder / name).read_bytes() for name in tiles} | {
            "cut/": b"",
            "cut-2/a.png": b"",
        }
        variables = {"AWS_ENDPOINT_URL": store.url, "AWS_EC2_METADATA_DISABLED": "true"}
        variables |= {"AWS_ACCESS_KEY_ID": "a", "AWS_SECRET_ACCESS_KEY": "b", "AWS_CONFIG_FILE": str(tmp_path / "none")}
        for name, value in variables.items():
            monkeypatch.setenv(name, value)
        assert run("s3://lab/cut").left_out == 0
        assert_rows(out, tiles)
        assert run("s3://lab/cut/").skipped


def test_what_is_no_tile_is_named_and_shifts_no_row(run, folder, out, left_out):
    tiles = small_tiles(folder, 40)
    (folder / "005.png").write_bytes((folder / "005.png").read_bytes()[:-200])
    (folder / "033.png").write_bytes(b"")
    (folder / "link.png").symlink_to("nowhere")
    save(folder / "grey16.png", np.full((32, 32), 900, np.uint16))
    tifffile.imwrite(folder / "8-in-16.tif", tile(0, 32).astype(np.uint16))
    write_tiff(folder / "pyramid.tif", tile(0, 512), tile(0, 256))
    write_tiff(folder / "tiled.tif", tile(0, 1100, 300))
    write_tiff(folder / "small.svs", tile(0))
    save(folder / "long.png", tile(0, 5000, 8))
    del tiles["005.png"], tiles["033.png"]
    for is_again in (False, True):
        left_out.clear()
        done = run()
        assert (done.left_out, len(left_out), done.skipped) == (9, 9, is_again)
        assert_rows(out, tiles)
    slides = {name for name, cause in left_out.items() if "pathembed embed" in cause}
    assert slides == {"pyramid.tif", "tiled.tif", "small.svs", "long.png"}


def test_only_what_changed_is_embedded_again(run, folder, out, encoder):
    tiles = small_tiles(folder, 6, "bmp")
    run()
    written = out.stat()
    assert run(shutil.copytree(folder, folder.with_name("copy"))).skipped
    assert out.stat().st_mtime_ns == written.st_mtime_ns

    before = (folder / "003.bmp").stat()
    tiles["003.bmp"] = save(folder / "003.bmp", tile(50, 32))
    os.utime(folder / "003.bmp", ns=(before.st_atime_ns, before.st_mtime_ns))
    tiles["001a.bmp"] = save(folder / "001a.bmp", tile(51, 32))
    assert run().embedded == 2
    assert_rows(out, tiles)

    (folder / "000.bmp").unlink()
    del tiles["000.bmp"]
    assert run().embedded == 0
    assert_rows(out, tiles)

    other = copy.copy(encoder)
    other.info = dataclasses.replace(encoder.info, precision="bfloat16")
    assert run(encoder=other).embedded == len(tiles)


def test_an_interrupted_run_resumes_though_its_log_is_cut_short(run, folder, out):
    def interrupt(done, total):
        if done >= 64:
            raise KeyboardInterrupt

    tiles = small_tiles(folder, 100)
    with pytest.raises(KeyboardInterrupt):
        run(progress=interrupt)
    assert not out.exists()
    (log,) = out.parent.glob(".*/*.vectors")
    os.truncate(log, log.stat().st_size - 10)
    tiles["002.png"] = save(folder / "002.png", tile(500, 32))
    assert run().embedded == 100 - 64 + 2
    assert_rows(out, tiles)


def test_two_runs_at_once_embed_each_tile_once(run, folder, out):
    tiles = small_tiles(folder, 40)
    with ThreadPoolExecutor(3) as pool:
        assert sorted(pool.map(lambda _: run().embedded, range(3))) == [0, 0, 40]
    assert_rows(out, tiles)


def test_a_file_that_is_not_ours_is_kept_even_if_it_comes_late(run, folder, out):
    small_tiles(folder, 2)
    with pytest.raises(PathologyError, match="not overwritten"):
        run(progress=lambda done, total: out.write_text("mine"))
    assert out.read_text() == "mine"
    with h5py.File(out, "w") as file:
        file.attrs["pathembed_format"], file["features"], file["coords"] = 1, [[1.0]], [[0, 0]]
    with pytest.raises(PathologyError, match="not overwritten"):
        run()


def test_nothing_to_embed_is_an_error(run, folder, out):
    with pytest.raises(PathologyError, match="does not exist"):
        run()
    folder.mkdir()
    with pytest.raises(PathologyError, match="no tiles"):
        run()
    (folder / "a.png").write_text("junk")
    with pytest.raises(PathologyError, match="No tile could be read"):
        run()
    assert not out.exists()


def noticed(folder, **options):
    with Opener(StoreAccess()) as opener:
        found = find_slides([str(folder)], opener)
        return found, with_tiles_noticed(found, SlideOptions(**options))


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_embed_fails_tiles_as_one_unless_they_have_a_scale(folder, said, suffix):
    small_tiles(folder / "class", 6, suffix)
    write_tiff(folder / "slide.tif")
    _, (slide, rest) = noticed(folder)
    assert slide.name == "slide" and "6 small pictures" in rest.problem and "--default-mpp" in rest.problem
    assert said.text.count(f"pathembed patches {folder} ") == 1
    found, kept = noticed(folder, default_mpp=0.5)
    assert kept == found


def test_slides_and_large_pictures_are_not_taken_for_tiles(folder, said):
    for index in range(3):
        write_tiff(folder / f"slides/{index}.tif", tile(index, 512), mpp=None)
        save(folder / f"slides/{index}.jpg", tile(index))
        save(folder / f"pictures/{index}.jpg", tile(index, 1500))
    for name in ("slides", "pictures"):
        found, kept = noticed(folder / name)
        assert kept == found and "patches" not in said.text.replace(str(folder), "")
