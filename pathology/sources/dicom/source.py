"""A DICOM level as a source."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pathembed.dicom_io.codecs.frames import Frame, FrameLayout, contradicts_rgb_tag, decoder_like, needs_palette
from pathembed.dicom_io.codecs.ycbcr import TILES_TO_JUDGE, look_like_ycbcr
from pathembed.dicom_io.errors import DicomError, FrameFormatError
from pathembed.dicom_io.instance import Instance
from pathembed.dicom_io.level import Level
from pathembed.dicom_io.series import Series
from pathembed.net.cache import Cache
from pathembed.net.errors import StoreCredentialsError, StoreDownError, StoreError
from pathembed.pathology.parallel import map_in_shares
from pathembed.pathology.source import Pixels, Window
from pathembed.pathology.sources.tiles import TILES_IN_A_LIST, FullTiling, SparseTiling, Tiling, read_windows
from pathembed.pathology.timing import Stopwatch, untimed


def tile_cache() -> Cache:
    """For a whole service. Neighbouring requests share tiles, and decoding is most of the front end's work.

    Each request still fetches its frames, so the store checks its credentials; a tile is reused only if the bytes
    that arrive are those it was decoded from.
    """
    return Cache(64_000_000, 10, lambda entry: len(entry[0]) + entry[1].nbytes)


def frame_cache() -> Cache:
    """For the sources of one request, so that it fetches a frame once. It must not outlive the request."""
    return Cache(32_000_000, 600, lambda frame: len(frame.data) + 1)


class DicomSource:
    def __init__(
        self,
        series: Series,
        level: Level,
        frames: Cache | None = None,
        tiles: Cache | None = None,
        timed: Stopwatch = untimed,
    ) -> None:
        self.size = level.width, level.height
        self.met_fragments = False  # whether a frame came in several pieces
        self._series, self._level, self._frames, self._tiles = series, level, frames, tiles
        self._needs_transcoding, self._timed = False, timed
        self._holds_ycbcr: bool | None = None

    @functools.cached_property
    def tiling(self) -> Tiling:
        tile_size = self._level.tile_width, self._level.tile_height
        if self._level.is_tiled_full:
            return FullTiling(self.size, tile_size)
        positions = np.concatenate([self._series.positions(part) for part in self._level.parts])
        if len(np.unique(positions, axis=0)) < len(positions):
            raise DicomError(
                f"Instance {self._level.uid} has several frames at one position, so it holds several focal planes or "
                "optical paths. Export one."
            )
        return SparseTiling(self.size, tile_size, positions.tolist())

    def profile(self) -> bytes | None:
        first = self._level.first
        return self._series.profile(self._level) if first.size("SamplesPerPixel") == 3 or needs_palette(first) else None

    def read(self, windows: Sequence[Window]) -> Iterator[Pixels]:
        return read_windows(self.tiling, self._load, windows)

    def _load(self, numbers: list[int]) -> dict[int, Pixels]:
        tiles: list[Pixels] = []
        for instance, indices in self._level.by_part(numbers):
            for start in range(0, len(indices), TILES_IN_A_LIST):
                tiles += self._load_list(instance, indices[start : start + TILES_IN_A_LIST])
        return dict(zip(numbers, tiles, strict=True))

    def _load_list(self, instance: Instance, indices: list[int]) -> list[Pixels]:
        if self._needs_transcoding:
            return self._transcoded(instance, indices)
        with self._timed("fetch"):
            frames = self._as_stored(instance, indices)
        self.met_fragments |= any(frame.fragmented for frame in frames)
        try:
            with self._timed("decode"):
                return self._decode(frames)
        except FrameFormatError as unsupported:
            try:
                tiles = self._transcoded(instance, indices)
            except StoreError as refusal:
                may_pass = isinstance(refusal, StoreDownError) and refusal.status != 500
                if may_pass or refusal.status is None or isinstance(refusal, StoreCredentialsError):
                    raise
                raise FrameFormatError(f"{unsupported} The store could not transcode it either.") from refusal
        self._needs_transcoding = True
        return tiles

    def _belies_rgb_tag(self, frames: list[Frame]) -> bool:
        """Judged by the same frames whichever patches are asked for, so that a level has one answer.

        Converters fill what was not scanned with small frames from an encoder of their own, which tell nothing.
        """
        if not contradicts_rgb_tag(largest := max(frames, key=lambda frame: len(frame.data))):
            return False
        if self._holds_ycbcr is None:
            first = self._level.first
            indices = sorted({*np.linspace(0, first.frame_count - 1, TILES_TO_JUDGE).astype(int).tolist()})
            in_doubt = list(filter(contradicts_rgb_tag, self._as_stored(first, indices)))
            self._holds_ycbcr = look_like_ycbcr(_decode(in_doubt or [largest], False))
        return self._holds_ycbcr

    def _transcoded(self, instance: Instance, indices: list[int]) -> list[Pixels]:
        with self._timed("fetch"):
            frames = self._series.frames(instance, indices, uncompressed=True)
        with self._timed("decode"):
            return _decode(frames, False)

    def _as_stored(self, instance: Instance, indices: list[int]) -> list[Frame]:
        if not self._frames:
            return self._series.frames(instance, indices)
        keys = [(self._series.key, instance.uid, index) for index in indices]
        return self._frames.get_many(keys, lambda missing: self._series.frames(instance, [key[2] for key in missing]))

    def _decode(self, frames: list[Frame]) -> list[Pixels]:
        belies = self._belies_rgb_tag(frames)
        if not self._tiles:
            return _decode(frames, belies)
        series, signature = self._series.key, FrameLayout(frames[0].instance).signature
        by_key = {(series, signature, frame.index): frame for frame in frames}

        def decode(keys: list[Any]) -> list[tuple[bytes, Pixels]]:
            missing = [by_key[key] for key in keys]
            return list(zip((frame.data for frame in missing), _decode(missing, belies), strict=True))

        known = self._tiles.get_many(list(by_key), decode)
        return [
            tile if data == frame.data else _decode([frame], belies)[0]
            for frame, (data, tile) in zip(frames, known, strict=True)
        ]


def _decode(frames: list[Frame], belies_rgb_tag: bool) -> list[Pixels]:
    firsts = {frame.instance: frame for frame in reversed(frames)}
    decoders = {instance: decoder_like(first, belies_rgb_tag) for instance, first in firsts.items()}
    return map_in_shares(lambda frame: decoders[frame.instance](frame), frames)
