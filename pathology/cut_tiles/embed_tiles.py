"""A folder of tiles from start to finish. Only tiles that no earlier run has embedded go to the encoder."""

import contextlib
import itertools
import logging
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pathembed.model import threads
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder
from pathembed.net.errors import StoreError
from pathembed.pathology.cut_tiles.listing import Tiles
from pathembed.pathology.cut_tiles.reading import TILE_FAILURES, USUAL_SIDE, read_tile, require_file
from pathembed.pathology.cut_tiles.workspace import Workspace, claim
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import ImageError
from pathembed.pathology.features.tiles_hdf5 import KEY, earlier_keys, earlier_vectors, require_ours, write_tiles
from pathembed.pathology.parallel import map_in_threads
from pathembed.pathology.patches import in_chunks
from pathembed.pathology.resampling import resize_whole
from pathembed.pathology.source import Pixels
from pathembed.pathology.whole_files import replace_whole

log = logging.getLogger(__name__)

Progress = Callable[[int, int], object]  # tiles done, and in all
LeftOut = Callable[[str, str], object]  # a tile's name, and the cause

_METHOD_VERSION = 1  # raise it when the same file would give other pixels
_TILES_IN_A_TASK = 8
_REQUESTS_AT_ONCE = 16
_MOST_WARNINGS = 10
_ABOUT_ONE_OBJECT = (403, 404, 412)  # any other failure of a store ends the run, which can be resumed


@dataclass(frozen=True)
class EmbeddedTiles:
    rows: int
    embedded: int  # by this run
    left_out: int
    skipped: bool  # the file was as it should be


class _Patch(NamedTuple):
    tile: int
    key: bytes
    pixels: Pixels
    warnings: dict[str, str]  # by their kind


def embed_tiles(tiles: Tiles, encoder: Encoder, out: Path, progress: Progress, left_out: LeftOut) -> EmbeddedTiles:
    with claim(out, encoder.info.dimensions) as workspace:
        run, earlier = _Run(tiles, encoder, left_out), earlier_keys(out)
        run.recognise(np.concatenate([earlier, *(keys for keys, _ in workspace.blocks())]))
        embedded = run.embed_the_rest(workspace, progress)
        if not len(kept := np.flatnonzero(run.keys != b"")):
            workspace.remove()
            stale = f" {out} is from an earlier run." * out.exists()
            raise ImageError(f"No tile could be read, so nothing was written.{stale}")
        if not (skipped := np.array_equal(keys := run.keys[kept], earlier)):
            vectors = itertools.chain(earlier_vectors(out), workspace.blocks())
            write_tiles(workspace.scratch, (tiles.name(int(each)) for each in kept), keys, vectors, encoder.info)
            require_ours(out)  # hours may have passed
            replace_whole(workspace.scratch, out)
        workspace.remove()
    return EmbeddedTiles(len(kept), embedded, len(tiles) - len(kept), skipped)


class _Run:
    def __init__(self, tiles: Tiles, encoder: Encoder, left_out: LeftOut) -> None:
        self._tiles, self._encoder, self._left_out = tiles, encoder, left_out
        self.keys = np.zeros(len(tiles), KEY)  # empty for a tile that has no vector
        self._warned: set[str] = set()

    def recognise(self, known: np.ndarray) -> None:
        """By content: a file's times and size can stay the same when it changes."""
        if len(known):
            log.info("Comparing %d tiles with those of an earlier run", len(self._tiles))
            known = np.sort(known)
            for index, keys in self._map(self._possible_keys, range(len(self._tiles))):
                for key in [] if isinstance(keys, Exception) else keys:
                    if known[min(int(np.searchsorted(known, key)), len(known) - 1)] == key:
                        self.keys[index] = key

    def embed_the_rest(self, workspace: Workspace, progress: Progress) -> int:
        waiting, total, embedded = np.flatnonzero(self.keys == b""), len(self._tiles), 0
        if not len(waiting):
            return 0
        progress(total - len(waiting), total)
        in_encoder: deque[list[int]] = deque()

        def chunks() -> Iterator[list[Pixels]]:
            for chunk in in_chunks(self._patches(map(int, waiting))):
                in_encoder.append([each.tile for each in chunk])
                self.keys[in_encoder[-1]] = [each.key for each in chunk]
                yield [each.pixels for each in chunk]

        with contextlib.closing(self._encoder.stream(chunks(), Caller(background=True))) as stream:
            for vectors in stream:
                workspace.append(self.keys[indices := in_encoder.popleft()], vectors)
                embedded += len(vectors)
                progress(total - len(waiting) + int(np.searchsorted(waiting, indices[-1])) + 1, total)
        return embedded

    def _patches(self, indices: Iterable[int]) -> Iterator[_Patch]:
        for index, patch in self._map(self._read, indices):
            if isinstance(patch, Exception):
                cause = f"It cannot be read: {patch.strerror}." if isinstance(patch, OSError) and patch.errno else patch
                self._left_out(self._tiles.name(index), str(cause))
                continue
            for kind, warning in patch.warnings.items():
                if kind not in self._warned and len(self._warned) < _MOST_WARNINGS:
                    self._warned.add(kind)
                    log.warning("%r, and maybe other tiles: %s", self._tiles.name(index), warning)
            yield patch

    def _possible_keys(self, index: int) -> list[bytes]:
        """Return the keys that the tile's row may have, the one for new rows first.

        The name is part of a key, since a zip tells content by 32 bits.
        """
        place = self._tiles.place(index)
        require_file(place)
        name, content = self._tiles.name(index), place.fingerprint()
        return [
            digest(_METHOD_VERSION, (encoder, self._encoder.input_size), name, content)[: KEY.itemsize].encode()
            for encoder in self._encoder.fingerprints()
        ]

    def _read(self, index: int) -> _Patch:
        key, tile, side = self._possible_keys(index)[0], read_tile(self._tiles.place(index)), self._encoder.input_size
        (height, width), warnings = tile.pixels.shape[:2], {each: each for each in tile.warnings}
        if width != height:
            warnings["shape"] = f"It has {width} x {height} pixels, is not square, and is stretched to {side} x {side}."
        if max(width, height) > USUAL_SIDE:
            warnings["size"] = (
                f"It has {width} x {height} pixels, and is shrunk whole to {side} x {side}. "
                "To cut it into patches, use `pathembed embed`."
            )
        return _Patch(index, key, resize_whole(tile.pixels, side), warnings)

    def _map[T](self, function: Callable[[int], T], indices: Iterable[int]) -> Iterator[tuple[int, T | Exception]]:
        """In order, and only a little ahead. Each tile fails alone."""

        def attempt(index: int) -> tuple[int, T | Exception]:
            try:
                return index, function(index)
            except TILE_FAILURES as error:
                return index, error
            except StoreError as error:
                if error.status not in _ABOUT_ONE_OBJECT:
                    raise
                return index, error

        at_once = _REQUESTS_AT_ONCE if self._tiles.is_remote else threads.count()
        tasks = in_chunks(indices, _TILES_IN_A_TASK)
        return itertools.chain.from_iterable(map_in_threads(lambda task: list(map(attempt, task)), tasks, at_once))
