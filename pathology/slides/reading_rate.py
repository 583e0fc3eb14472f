"""How fast a slide's patches can be read: its run in `embed`, with an engine that costs nothing."""

import contextlib
import random
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pathembed.model.arrays import Chunk, Patches, Vectors
from pathembed.model.encoder import Encoder
from pathembed.model.engines.agreement import EXACT, Checked
from pathembed.model.errors import AbandonedError
from pathembed.pathology.errors import SlideError
from pathembed.pathology.slides.embed_slide import Target, embed_reference
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.options import SlideOptions

_SECONDS = 5
_SAMPLES = 24


@dataclass(frozen=True)
class Reading:
    name: str
    patches: int  # that the slide has
    rate: float  # patches a second
    seconds_before: float  # to open it and find its tissue
    samples: Patches


class _Sampler:
    """An engine that only keeps a few patches, each as likely as any other."""

    name, precision, dimensions, batch_size, lanes = "none", "float32", 1, 64, 1

    def __init__(self, input_size: int) -> None:
        self.input_size = input_size
        self.kept: list[Patches] = []
        self._seen, self._random = 0, random.Random(0)

    def encode(self, patches: Chunk, alone: bool = False) -> Vectors:
        for patch in patches:
            place = self._seen if self._seen < _SAMPLES else self._random.randint(0, self._seen)
            self._seen += 1
            if place < _SAMPLES:
                self.kept[place : place + 1] = [patch.copy()]
        return np.zeros((len(patches), 1), np.float32)


def measure_reading(reference: Reference, opener: Opener, options: SlideOptions, input_size: int) -> Reading:
    sampler, began = _Sampler(input_size), time.perf_counter()
    marks: list[tuple[float, int, int]] = []

    def progress(done: int, total: int) -> None:
        if total:
            marks.append((time.perf_counter(), done, total))
        if done and (done == total or marks[-1][0] - marks[0][0] > _SECONDS):
            raise AbandonedError

    with (
        Encoder(Checked(sampler, EXACT), "none", "") as encoder,
        tempfile.TemporaryDirectory(prefix="pathembed-") as scratch,
        contextlib.suppress(AbandonedError),
    ):
        embed_reference(reference, opener, [Target(encoder, Path(scratch))], options, progress)
    if not sampler.kept:
        raise SlideError(f"No tissue was found in {reference.name}. Add --all to read every patch.")
    (first, _, _), (last, done, total) = marks[0], marks[-1]
    return Reading(reference.name, total, done / (last - first), first - began, np.stack(sampler.kept))
