"""One reading of a slide's patches, for all of the encoders that cut it alike."""

import contextlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder
from pathembed.pathology import colour
from pathembed.pathology.features.slide_features import Features
from pathembed.pathology.features.stamp import tile_size_warnings
from pathembed.pathology.features.vector_log import VectorLog
from pathembed.pathology.patches import in_chunks, reading_order
from pathembed.pathology.resampling import resize_whole
from pathembed.pathology.slides.grid import Grid, Origins, plan_grid, scale_warnings
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.slides.outputs.slide_folder import SlideFolder
from pathembed.pathology.slides.slide_input import SlideInput
from pathembed.pathology.slides.tissue.patch_selection import Selection, select_patches
from pathembed.pathology.source import Pixels
from pathembed.pathology.sources.bright_field import is_dark
from pathembed.pathology.sources.slide import Slide


@dataclass(frozen=True)
class EncoderRun:
    """One encoder's work on one slide."""

    encoder: Encoder
    options: SlideOptions
    key: str
    workspace: SlideFolder
    missing: list[str]  # the kinds of file that are yet to be written


class EncodingPass:
    def __init__(
        self, given: SlideInput, slide: Slide, runs: Sequence[EncoderRun], still_choosing: Callable[[], object]
    ) -> None:
        self._given, self._slide, self._runs, options = given, slide, runs, runs[0].options
        grid, origins = given.patches.placed_on(slide, options) if given.patches else (plan_grid(slide, options), None)
        self._grid, self._warnings = grid, scale_warnings(slide, grid)
        self._warnings += given.patches.warnings(grid, options) if given.patches else []
        self._warnings += tile_size_warnings(grid) if "stamp" in options.formats else []
        sizes = {each.encoder.input_size for each in runs}
        self._cut = grid.cut(slide, sizes.pop() if len(sizes) == 1 else grid.side, options.icc)
        if options.icc != colour.NO_TARGET and not self._cut.view(slide).conversion:
            self._warnings.append(f"The slide is grey or has no ICC profile, so it was not converted to {options.icc}.")
            self._cut = replace(self._cut, colour_target=colour.NO_TARGET)
        self._selection = _selection(slide, grid, runs, still_choosing, origins)
        self._logs = [each.workspace.vectors(each.key, each.encoder.info.dimensions) for each in runs]
        self.total = len(self._selection.origins)

    @property
    def done(self) -> int:
        """Patches that every encoder has."""
        return min(each.count for each in self._logs)

    def encode(self, caller: Caller, on_block: Callable[[], object]) -> None:
        origins, grid = self._selection.origins, self._grid
        order = reading_order(origins, grid.level.source.size, grid.size)
        callers = [caller, *(replace(caller) for _ in self._runs[1:])]
        for log, each in zip(self._logs, callers, strict=True):
            log.places = np.argsort(order) if self._given.patches else None  # a grid's are in that order already
            each.expect(self.total - log.count)
        # After an interruption the encoders have got to different places, and each joins at its own.
        for start, stop in itertools.pairwise(sorted({self.total, *(each.count for each in self._logs)})):
            behind = [each for each in zip(self._runs, self._logs, callers, strict=True) if each[1].count == start]
            _fan_out(self._given.read(self._slide, self._cut, origins[order[start:stop]]), behind, on_block)

    def features(self) -> Iterator[tuple[EncoderRun, Features]]:
        slide, selection, target = self._slide, self._selection, self._cut.colour_target
        dark = ["The slide is dark, as fluorescence is. The encoder knows only bright-field slides."]
        warnings = self._warnings + dark * is_dark(selection.thumbnail.pixels[::4, ::4])
        for run, log in zip(self._runs, self._logs, strict=True):
            run.workspace.keep_overview(selection)
            run.workspace.note(self.total, [*slide.warnings, *warnings, *selection.warnings])
            name, model = run.workspace.name, run.encoder.info
            yield run, Features(name, slide, self._grid, selection, log, model, target, run.key)


def _selection(
    slide: Slide, grid: Grid, runs: Sequence[EncoderRun], still_choosing: Callable[[], object], given: Origins | None
) -> Selection:
    saved = [each.workspace.load_selection(each.key) for each in runs]
    selection = next(filter(None, saved), None) or select_patches(slide, grid, runs[0].options, still_choosing, given)
    for run, own in zip(runs, saved, strict=True):
        if not own or not np.array_equal(own.origins, selection.origins):
            run.workspace.save_selection(run.key, selection)
    return selection


def _fan_out(
    patches: Iterator[Pixels], takers: Sequence[tuple[EncoderRun, VectorLog, Caller]], on_block: Callable[[], object]
) -> None:
    """The encoders keep in step, so that few patches are held for the slowest."""
    with contextlib.ExitStack() as running:
        streams = []
        copies = itertools.tee(patches, len(takers)) if len(takers) > 1 else [patches]
        for (run, _, caller), own in zip(takers, copies, strict=True):
            chunks = in_chunks(map(resize_whole, own, itertools.repeat(run.encoder.input_size)))
            streams.append(running.enter_context(contextlib.closing(run.encoder.stream(chunks, caller))))
        for blocks in zip(*streams, strict=True):
            for (_, log, _), block in zip(takers, blocks, strict=True):
                log.append(block)
            on_block()
