"""Zarr's compressors."""

import lzma

import numcodecs
import numpy as np
import pytest
from zarr import codecs

from pathembed import PathologyError
from tests.support.dicom import TISSUE
from tests.support.slide_files import read, write_zarr

SECOND = {name: numcodecs.get_codec({"id": name}) for name in ("blosc", "zlib", "gzip", "zstd", "lz4", "bz2", "lzma")}
SECOND["raw lzma"] = numcodecs.LZMA(lzma.FORMAT_RAW, filters=[{"id": lzma.FILTER_LZMA2, "preset": 0}])
THIRD = {"blosc": codecs.BloscCodec(), "gzip": codecs.GzipCodec(), "zstd": codecs.ZstdCodec()}
LAYOUTS = {
    **{f"{name} in 0.4": {"version": 2, "compressors": each} for name, each in SECOND.items()},
    "a filter in 0.4": {"version": 2, "compressors": None, "filters": [numcodecs.Delta("u1"), numcodecs.Zlib()]},
    **{f"{name} in 0.5": {"compressors": each} for name, each in THIRD.items()},
    "with a checksum": {"compressors": [codecs.GzipCodec(), codecs.Crc32cCodec()]},
}


@pytest.mark.parametrize("layout", LAYOUTS.values(), ids=LAYOUTS)
def test_a_chunk_is_read_unless_it_inflates_beyond_its_size(tmp_path, layout):
    path, chunk = write_zarr(tmp_path / "a.zarr", **layout), "0/0.0.0" if "version" in layout else "0/c/0/0/0"
    assert np.array_equal(read(path), TISSUE)
    larger = write_zarr(tmp_path / "b.zarr", chunks=(3, 600, 700), **layout)
    (path / chunk).write_bytes((larger / chunk).read_bytes())
    with pytest.raises(PathologyError, match=r"chunk at \(0, 0\) .* inflates to over"):
        read(path)


def test_a_chunk_in_a_shard_is_bounded_too(tmp_path):
    path = write_zarr(tmp_path / "a.zarr", shards=(1, 128, 128))
    larger = write_zarr(tmp_path / "b.zarr", chunks=(3, 600, 700), shards=(3, 600, 700))
    (path / "0/c/0/0/0").write_bytes((larger / "0/c/0/0/0").read_bytes())
    with pytest.raises(PathologyError, match="inflates to over"):
        read(path)
