"""Zarr's compressors, held to the size of a chunk. The library inflates whatever a chunk's file holds."""

import asyncio
import bz2
import dataclasses
import gzip
import io
import lzma
import math
import zlib
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import imagecodecs
from zarr.abc.codec import BytesBytesCodec
from zarr.codecs import ShardingCodec
from zarr.core.array_spec import ArraySpec
from zarr.core.buffer import Buffer
from zarr.registry import get_numcodec

_COMPRESSORS = ("blosc", "zlib", "gzip", "zstd", "lz4", "bz2", "lzma")
_OTHER_STEPS = ("delta", "shuffle", "crc32", "crc32c", "adler32", "bytes", "transpose", "sharding_indexed")
_STATED_SIZE = {"blosc": slice(4, 8), "lz4": slice(0, 4)}


def unknown_codecs(steps: list[Any]) -> set[str]:
    """Among an array's own. Zarr 2 names its codecs freely, and one of the library's runs pickles."""
    return set(_codec_names(steps)) - {*_COMPRESSORS, *_OTHER_STEPS}


def _codec_names(steps: list[Any]) -> Iterator[str]:
    for step in filter(None, steps):
        if isinstance(step, str):
            yield step
            continue
        yield from (step[key].removeprefix("numcodecs.") for key in ("id", "name") if key in step)
        yield from _codec_names(
            [each for key in ("codecs", "index_codecs") for each in step.get("configuration", {}).get(key, ())]
        )


def bounded(metadata: Any) -> Any:
    """An array's metadata, for reading only."""
    if metadata.zarr_format == 3:
        return dataclasses.replace(metadata, codecs=_bounded_steps(metadata.codecs))
    size = math.prod(metadata.chunks) * metadata.dtype.to_native_dtype().itemsize
    compressor, *filters = (
        _Compressor(each.get_config(), size) if each and each.codec_id in _COMPRESSORS else each
        for each in (metadata.compressor, *(metadata.filters or ()))
    )
    return dataclasses.replace(metadata, compressor=compressor, filters=filters)


def _bounded_steps(steps: Iterable[Any]) -> list[Any]:
    def replacement(step: Any) -> Any:
        if isinstance(step, ShardingCodec):
            return dataclasses.replace(step, codecs=tuple(_bounded_steps(step.codecs)))
        described = step.to_dict()
        name = described["name"].removeprefix("numcodecs.")
        return _Step({**described.get("configuration", {}), "id": name}) if name in _COMPRESSORS else step

    return list(map(replacement, steps))


def _decompress(config: Mapping[str, Any], data: bytes, chunk_bytes: int) -> bytes:
    name, limit = config["id"], 2 * chunk_bytes + 4096  # room for a checksum, a shard's index or a wider filter
    too_large = ValueError(f"it inflates to over {limit:,} bytes, where a chunk has {chunk_bytes:,}")
    if name in _STATED_SIZE:
        if int.from_bytes(data[_STATED_SIZE[name]], "little") > limit:
            raise too_large
        return bytes(get_numcodec({"id": name}).decode(data))
    if name == "zstd":
        try:
            return bytes(imagecodecs.zstd_decode(data, out=limit))
        except imagecodecs.ZstdError as error:
            raise too_large if "too small" in str(error) else error from None
    if name == "zlib":
        inflated = (inflater := zlib.decompressobj()).decompress(data, limit + 1)
        if len(inflated) <= limit and not inflater.eof:
            raise ValueError("it ends early")
    else:
        options = {key: config[key] for key in ("format", "filters") if config.get("format") == lzma.FORMAT_RAW}
        opener: Any = {"gzip": gzip.open, "bz2": bz2.open, "lzma": lzma.open}[name]
        with opener(io.BytesIO(data), **options) as file:
            inflated = file.read(limit + 1)
    if len(inflated) > limit:
        raise too_large
    return inflated


@dataclasses.dataclass(frozen=True)
class _Compressor:
    """For Zarr 2, which knows a codec by these members."""

    config: Mapping[str, Any]
    chunk_bytes: int
    codec_id = "bounded"

    def decode(self, data: Any, out: None = None) -> bytes:
        return _decompress(self.config, bytes(data), self.chunk_bytes)

    def encode(self, data: Any) -> bytes:
        raise NotImplementedError("Slides are only read.")

    def get_config(self) -> Mapping[str, Any]:
        return self.config

    @classmethod
    def from_config(cls, config: Mapping[str, Any]) -> Self:
        raise NotImplementedError("It needs the size of a chunk.")


@dataclasses.dataclass(frozen=True, eq=False)
class _Step(BytesBytesCodec):
    """For Zarr 3."""

    config: Mapping[str, Any]
    is_fixed_size = False

    async def _decode_single(self, data: Buffer, chunk: ArraySpec) -> Buffer:
        size = math.prod(chunk.shape) * chunk.dtype.to_native_dtype().itemsize
        inflated = await asyncio.to_thread(_decompress, self.config, data.to_bytes(), size)
        return chunk.prototype.buffer.from_bytes(inflated)

    def compute_encoded_size(self, input_byte_length: int, chunk_spec: ArraySpec) -> int:
        raise NotImplementedError("It depends on the content.")
