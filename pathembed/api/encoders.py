"""`pathembed.load`."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image

from pathembed.model import encoder as loading
from pathembed.model import threads
from pathembed.model.errors import ModelError
from pathembed.model.options import DEFAULT_MODEL, EngineName, ModelOptions, Pooling, Precision, VitChoices
from pathembed.net.errors import NetError
from pathembed.pathology.cut_tiles.reading import TILE_FAILURES, read_tile
from pathembed.pathology.errors import ImageError, PathologyError
from pathembed.pathology.parallel import map_in_threads
from pathembed.pathology.patches import in_chunks
from pathembed.pathology.resampling import resize_whole
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.options import StoreAccess
from pathembed.pathology.source import Pixels
from pathembed.pathology.sources.picture.decoding import pillow_pixels
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.paths import StoragePath

Patch = NDArray[np.uint8] | Image.Image | str | os.PathLike[str]

_PATCHES_IN_A_TASK = 8
_WANTED = "Give uint8 arrays [N,H,W,3] or [H,W,3] in RGB, Pillow images, or paths."


class Encoder:
    """A loaded model, from `pathembed.load`. Several threads may use it at once."""

    def __init__(self, loaded: loading.Encoder) -> None:
        self._loaded = loaded

    def __repr__(self) -> str:
        return f"<pathembed.Encoder {self.model}, {self.dimensions} dimensions, {self.precision}>"

    @property
    def model(self) -> str:
        return self._loaded.info.model

    @property
    def model_sha256(self) -> str:
        return self._loaded.info.model_sha256

    @property
    def precision(self) -> str:
        """The one in use, so never "auto"."""
        return self._loaded.info.precision

    @property
    def dimensions(self) -> int:
        return self._loaded.info.dimensions

    @property
    def input_size(self) -> int:
        """The side in pixels that each patch is resized to."""
        return self._loaded.input_size

    def embed(self, patches: Patch | Iterable[Patch]) -> NDArray[np.float32]:
        """[N,D]: a row for each patch, in their order; [1,D] for a single one. Raises PathologyError.

        A patch is a uint8 array [H,W,3] in RGB, a Pillow image or a file's path, of any size. They are read as they
        are needed, so an array [N,H,W,3] on disk, or a generator, may hold more than memory does.
        """
        with contextlib.ExitStack() as stack:
            opener = functools.cache(lambda: stack.enter_context(Opener(StoreAccess())))
            taken = (self._taken(each, index, opener) for index, each in enumerate(_each_patch(patches)))
            tasks = map_in_threads(self._read, in_chunks(taken, _PATCHES_IN_A_TASK), threads.count())
            chunks = in_chunks(pixels for task in tasks for pixels in task)
            try:
                vectors = list(stack.enter_context(contextlib.closing(self._loaded.stream(chunks))))
            except ModelError as error:
                raise PathologyError(str(error)) from error
        return np.concatenate([np.empty((0, self.dimensions), np.float32), *vectors])

    def _taken(self, patch: object, index: int, opener: Callable[[], Opener]) -> Pixels | StoragePath:
        """Pixels are copied at once: a generator may close its image, or fill its array again, for the next."""
        try:
            if isinstance(patch, str | os.PathLike):
                text = os.fsdecode(patch)
                return opener().place(text) if "://" in text else DiskPath.named(text)
            pixels = patch_pixels(patch)
        except (PathologyError, NetError) as error:
            raise ImageError(f"Patch {index}: {error}") from error
        resized = resize_whole(pixels, self.input_size)
        return resized.copy() if resized is pixels else resized

    def _read(self, task: list[Pixels | StoragePath]) -> list[Pixels]:
        return [self._from_file(each) if isinstance(each, StoragePath) else each for each in task]

    def _from_file(self, place: StoragePath) -> Pixels:
        try:
            return resize_whole(read_tile(place).pixels, self.input_size)
        except (*TILE_FAILURES, NetError) as error:
            raise ImageError(f"{place}: {error}") from error


def load(
    model: str | os.PathLike[str] = DEFAULT_MODEL,
    *,
    precision: Precision = ModelOptions.precision,
    engine: EngineName = ModelOptions.engine,
    device: str = ModelOptions.device,
    pooling: Pooling | None = None,
    heads: int | None = None,
    mean: Sequence[float] | None = None,
    std: Sequence[float] | None = None,
) -> Encoder:
    """Its arguments follow the flags. The model stays loaded until its files change. Raises PathologyError."""
    try:
        vit = VitChoices.parse(pooling, heads, mean, std)
        options = ModelOptions(os.fspath(model), engine, precision, device=device, in_users_program=True, vit=vit)
        return Encoder(loading.shared_encoder(options))
    except (ModelError, NetError, OSError) as error:
        raise PathologyError(str(error)) from error


def _each_patch(given: Any) -> Iterator[object]:
    """Anything with a shape counts as an array, such as an HDF5 dataset. A batch gives its patches one by one."""
    is_text, is_array = isinstance(given, str | bytes), hasattr(given, "shape") and len(given.shape) != 1
    for item in given if isinstance(given, Iterable) and not is_text and not is_array else [given]:
        if hasattr(item, "shape") and len(item.shape) == 4:
            yield from (item[index] for index in range(item.shape[0]))
        else:
            yield item


def patch_pixels(patch: object) -> Pixels:
    pixels = pillow_pixels(patch) if isinstance(patch, Image.Image) else _array_pixels(patch)
    if not pixels.size:
        raise ImageError(f"It has no pixels. {_WANTED}")
    return pixels


def _array_pixels(patch: object) -> Pixels:
    if not hasattr(patch, "shape"):
        raise ImageError(f"It is of the type {type(patch).__name__}. {_WANTED}")
    try:
        array = np.asarray(patch)
    except (TypeError, RuntimeError) as error:  # as from a tensor on a GPU
        raise ImageError(f"It cannot be made a NumPy array ({error}). {_WANTED}") from error
    if problems := [*_about_type(array), *_about_shape(array)]:
        raise ImageError(" ".join([*problems, _WANTED]))
    return array


def _about_type(array: np.ndarray) -> Iterator[str]:
    if array.dtype.kind == "f":
        yield (
            f"It has {array.dtype} values, whose range cannot be known. If they run from 0 to 1, use "
            "np.rint(patches * 255).astype(np.uint8); do not normalise them."
        )
    elif array.dtype != np.uint8:
        yield f"It has {array.dtype} values. Bring them to the range from 0 to 255, and use astype(np.uint8)."


def _about_shape(array: np.ndarray) -> Iterator[str]:
    if array.ndim == 3 and array.shape[2] == 3:
        return
    if array.ndim == 3 and array.shape[0] == 3:
        yield f"Its shape is {array.shape}, with channels first. Use np.moveaxis(patches, -3, -1)."
    elif array.ndim == 3 and array.shape[2] == 4:
        yield f"Its shape is {array.shape}. If the fourth channel is alpha, use patches[..., :3]."
    else:
        yield f"Its shape is {array.shape}. If it is grey, repeat it in three channels."
