"""Turns vectors into faiss's RaBitQ codes: the nearest of some centroids, and a bit for each dimension of the rest.

Only the centroids are learned, so slides of a tissue that was not there in training are still coded well.
"""

import contextlib
import hashlib
import math
from collections.abc import Iterable, Iterator
from typing import Any, Self

import faiss
import numpy as np
from numpy.typing import NDArray

from pathembed.model.arrays import Vectors

Codes = NDArray[np.uint8]  # a row for each vector

FAISS_VERSION: str = faiss.__version__
_SAMPLES_FOR_A_CENTROID = 32
_MOST_CENTROIDS = 4096


def sample_size(vectors: int) -> int:
    return min(vectors, min(math.isqrt(vectors), _MOST_CENTROIDS) * _SAMPLES_FOR_A_CENTROID)


@contextlib.contextmanager
def faiss_threads(count: int) -> Iterator[None]:
    """For the calling thread alone."""
    before = faiss.omp_get_max_threads()
    faiss.omp_set_num_threads(count)
    try:
        yield
    finally:
        faiss.omp_set_num_threads(before)


class Quantiser:
    def __init__(self, rotation: Vectors, centroids: Vectors) -> None:
        self.rotation, self.centroids = rotation, centroids  # [D,D], which spreads variance evenly; [C,D], rotated
        self.id = hashlib.sha256(rotation.tobytes() + centroids.tobytes()).hexdigest()
        self._coder = self.empty_index()
        self._rotate = faiss.LinearTransform(*rotation.shape, False)  # NumPy's threads would spin against faiss's
        faiss.copy_array_to_vector(rotation.T.ravel(), self._rotate.A)
        self._rotate.is_trained = True

    @classmethod
    def train(cls, sample: Vectors) -> Self:
        count, dimensions = max(1, len(sample) // _SAMPLES_FOR_A_CENTROID), sample.shape[1]
        means = faiss.Kmeans(dimensions, count, niter=8, seed=0, min_points_per_centroid=1)
        means.train(sample)
        with faiss_threads(1):  # its many small steps would each wait for every thread
            (random := faiss.RandomRotationMatrix(dimensions, dimensions)).init(0)
        rotation = faiss.vector_to_array(random.A).reshape(dimensions, dimensions).T.copy()
        return cls(rotation, random.apply(means.centroids))

    def empty_index(self) -> Any:
        count, dimensions = self.centroids.shape
        index = faiss.index_factory(dimensions, f"IVF{count},RaBitQ")
        index.quantizer.add(self.centroids)
        index.is_trained = True
        return index

    def encode(self, blocks: Iterable[Vectors]) -> Codes:
        return np.concatenate([self._coder.sa_encode(self._rotate.apply(block)) for block in blocks])

    def list_sizes(self, codes: Codes) -> NDArray[np.int32]:
        """How many belong to each centroid, whose number a code starts with."""
        width = self._coder.coarse_code_size()
        numbers = codes[:, :width].astype(np.int64) @ 256 ** np.arange(width)
        return np.bincount(numbers, minlength=len(self.centroids)).astype(np.int32)
