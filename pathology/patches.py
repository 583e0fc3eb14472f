"""The path that every way in shares: source -> colour, resize -> uint8 patches -> encoder -> vectors."""

import contextlib
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pathembed.model.arrays import Vectors
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder
from pathembed.model.options import PATCH_SIZE
from pathembed.pathology import colour
from pathembed.pathology.parallel import CORES, PIXEL_POOL, map_ahead
from pathembed.pathology.resampling import Resampling, resize_whole
from pathembed.pathology.source import Extent, Origin, Pixels, Point, Size, Source, Window
from pathembed.pathology.timing import Stopwatch, untimed

ReadPatches = Callable[[Sequence[Point]], Iterable[Pixels]]

_CHUNK_PATCHES = 32
_STRIP_PIXELS = 16_384
_TASKS_AHEAD = min(CORES, 16)
_TASK_BYTES = 2_500_000  # of regions to convert or resize: a task for each patch would cost too much of Python's lock


@dataclass(frozen=True)
class View:
    """A source at the size and in the colours that patches are wanted in."""

    source: Source
    size: Extent
    side: int = PATCH_SIZE  # as a patch is cut
    input_size: int = PATCH_SIZE  # as the encoder takes it
    conversion: colour.Conversion | None = None
    timed: Stopwatch = untimed

    def in_colours(self, target: str) -> View:
        """It has no conversion if the source has no profile."""
        profile = self.source.profile() if target != colour.NO_TARGET else None
        return replace(self, conversion=colour.conversion(profile, target) if profile else None)

    def patches(self, origins: Sequence[Origin]) -> Iterator[Pixels]:
        resampling = Resampling(self.source.size, self.size, self.side)
        regions = self.source.read(windows := resampling.windows(origins))
        if not windows or (resampling.is_identity and not self.conversion and self.side == self.input_size):
            return regions

        def finish(origin: Origin, region: Pixels) -> Pixels:
            with self.timed("prepare"):
                patch = resampling.patch(origin, self.conversion(region) if self.conversion else region)
                return resize_whole(patch, self.input_size)

        tasks = in_chunks(zip(origins, regions, strict=True), _regions_in_a_task(windows))
        finished = map_ahead(lambda task: list(itertools.starmap(finish, task)), tasks, PIXEL_POOL, _TASKS_AHEAD)
        return (patch for patches in finished for patch in patches)


def _regions_in_a_task(windows: Sequence[Window]) -> int:
    """Few patches are still spread over the cores."""
    return max(1, min(len(windows) // CORES, _TASK_BYTES // (3 * windows[0].width * windows[0].height)))


def bytes_in_regions(windows: Sequence[Window]) -> int:
    """About the most that these windows weigh at once while they are converted or resized."""
    return (
        min(len(windows), (_TASKS_AHEAD + 2) * _regions_in_a_task(windows)) * 3 * windows[0].width * windows[0].height
    )


def bytes_in_flight(patches: int, input_size: int) -> int:
    """About the most that this many patches weigh at once on their way to the encoder."""
    return min(patches, 4 * _CHUNK_PATCHES) * 3 * max(PATCH_SIZE, input_size) ** 2


def reading_order(origins: ArrayLike, source: Size, size: Extent) -> NDArray[np.intp]:
    """Indices that run down one strip of the image after another, so that few tiles are held at once."""
    xs, ys = np.asarray(origins).T
    return np.lexsort((xs, ys, xs // max(PATCH_SIZE, _STRIP_PIXELS * size[0] // source[0])))


def in_chunks[T](items: Iterable[T], size: int = _CHUNK_PATCHES) -> Iterator[list[T]]:
    items = iter(items)
    while chunk := list(itertools.islice(items, size)):
        yield chunk


def embed_pixels(encoder: Encoder, patches: Iterable[Pixels], caller: Caller) -> Vectors:
    with contextlib.closing(encoder.stream(in_chunks(patches), caller)) as vectors:
        return np.concatenate(list(vectors))


def embed_patches(
    encoder: Encoder, view: View, origins: Sequence[Point], caller: Caller, read: ReadPatches | None = None
) -> Vectors:
    """[N,D], in the order of the origins. `read` gives the view's patches in another way than its own."""
    order = reading_order(origins, view.source.size, view.size)
    patches = (read or view.patches)([origins[index] for index in order.tolist()])
    return embed_pixels(encoder, patches, caller)[np.argsort(order)]
