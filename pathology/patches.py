"""The path that every way in shares: source -> colour, resize -> uint8 patches -> encoder -> vectors."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pathembed.model.arrays import Vectors
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder
from pathembed.model.options import PATCH_SIZE
from pathembed.pathology.colour import Conversion
from pathembed.pathology.parallel import CORES, PIXEL_POOL, map_ahead
from pathembed.pathology.resampling import Resampling
from pathembed.pathology.source import Pixels, Point, Size, Source
from pathembed.pathology.timing import Stopwatch, untimed

_CHUNK_PATCHES = 32
_STRIP_PIXELS = 16_384


@dataclass(frozen=True)
class View:
    """A source at the size and in the colours that patches are wanted in."""

    source: Source
    size: Size
    conversion: Conversion | None = None
    timed: Stopwatch = untimed

    def patches(self, origins: Sequence[Point]) -> Iterator[Pixels]:
        resampling = Resampling(self.source.size, self.size)
        regions = self.source.read([resampling.window(origin) for origin in origins])
        if resampling.is_identity and not self.conversion:
            return regions

        def finish(item: tuple[Point, Pixels]) -> Pixels:
            origin, region = item
            with self.timed("prepare"):
                return resampling.patch(origin, self.conversion(region) if self.conversion else region)

        return map_ahead(finish, zip(origins, regions, strict=True), PIXEL_POOL, min(CORES, 16))


def bytes_in_flight(patches: int) -> int:
    """About the most that this many patches weigh at once on their way to the encoder."""
    return min(patches, 4 * _CHUNK_PATCHES) * 3 * PATCH_SIZE**2


def reading_order(origins: ArrayLike, source: Size, size: Size) -> NDArray[np.intp]:
    """Indices that run down one strip of the image after another, so that few tiles are held at once."""
    xs, ys = np.asarray(origins).T
    return np.lexsort((xs, ys, xs // max(PATCH_SIZE, _STRIP_PIXELS * size[0] // source[0])))


def in_chunks(patches: Iterable[Pixels]) -> Iterator[list[Pixels]]:
    patches = iter(patches)
    while chunk := list(itertools.islice(patches, _CHUNK_PATCHES)):
        yield chunk


def embed_pixels(encoder: Encoder, patches: Iterable[Pixels], caller: Caller) -> Vectors:
    with contextlib.closing(encoder.stream(in_chunks(patches), caller)) as vectors:
        return np.concatenate(list(vectors))


def embed_patches(encoder: Encoder, view: View, origins: Sequence[Point], caller: Caller) -> Vectors:
    """[N,D], in the order of the origins."""
    order = reading_order(origins, view.source.size, view.size)
    return embed_pixels(encoder, view.patches([origins[index] for index in order]), caller)[np.argsort(order)]
