"""One slide from start to finish: skipped if it is done, resumed if it was begun."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder
from pathembed.model.errors import AbandonedError
from pathembed.model.networks.weights import file_sha256
from pathembed.pathology import colour
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import SlideError
from pathembed.pathology.features.slide_features import Features
from pathembed.pathology.features.stamp import tile_size_warnings
from pathembed.pathology.features.writers import WRITERS
from pathembed.pathology.patches import in_chunks, reading_order
from pathembed.pathology.reader_processes.pool import ReaderProcesses
from pathembed.pathology.slides.given_patches import GivenPatches, find_given_patches
from pathembed.pathology.slides.grid import Cut, Origins, plan_grid, scale_warnings
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.slides.output_folder import SlideFolder, claim, owns
from pathembed.pathology.slides.shared_reading import SharedReading, SlideAddress
from pathembed.pathology.slides.tissue.patch_selection import select_patches
from pathembed.pathology.source import Pixels
from pathembed.pathology.sources.bright_field import is_dark
from pathembed.pathology.sources.slide import Slide

Progress = Callable[[int, int], object]  # patches done, and in all; 0 and 0 while they are being chosen

_METHOD_VERSION = 2  # raise it when the same settings would choose other patches or pixels


@dataclass(frozen=True)
class Embedded:
    name: str
    patches: int
    files: list[Path]
    warnings: list[str]
    skipped: bool

    @property
    def annotations(self) -> list[Path]:
        return [each for each in self.files if each.suffix == ".dcm"]

    @property
    def features(self) -> Path:
        return next(each for each in self.files if each.suffix == ".h5")


@dataclass(frozen=True)
class SlideInput:
    name: str
    identity: str  # where it is
    fingerprint: str  # what it holds
    open: Callable[[], AbstractContextManager[Slide]]
    patches: GivenPatches | None = None
    read: Callable[[Slide, Cut, Origins], Iterator[Pixels]] = lambda slide, cut, origins: cut.patches(slide, origins)


def embed_reference(
    reference: Reference,
    opener: Opener,
    encoder: Encoder,
    options: SlideOptions,
    out: Path,
    progress: Progress = lambda done, total: None,
    readers: ReaderProcesses | None = None,
) -> Embedded:
    """A manifest's scale and mask for a slide come before those given for all."""
    options = dataclasses.replace(
        options,
        slide_mpp=reference.slide_mpp or options.slide_mpp,
        mask=None if options.coords else reference.mask or options.mask,
        all_patches=options.all_patches and not reference.mask,
    )
    was_alone = reference.plain_name and owns(out, reference.plain_name, reference.identity)
    given = SlideInput(
        reference.plain_name if was_alone else reference.name,
        reference.identity,
        opener.fingerprint(reference),
        lambda: opener.open(reference, options.plane),
        find_given_patches(reference, options) if options.coords else None,
    )
    if readers:
        address = SlideAddress(reference, opener.access, given.fingerprint, options.plane)
        given = dataclasses.replace(given, read=SharedReading(address, readers).patches)
    return embed_input(given, encoder, options, out, progress, Caller(background=True))


def embed_input(
    given: SlideInput, encoder: Encoder, options: SlideOptions, out: Path, progress: Progress, caller: Caller
) -> Embedded:
    options = dataclasses.replace(options, icc=colour.parse_target(options.icc), input_size=encoder.input_size)
    key, kinds = _key(given, encoder, options), [*dict.fromkeys(options.formats), *["preview"] * options.has_preview]
    with claim(out, given.name, given.identity, given.fingerprint) as workspace:
        missing = [kind for kind in kinds if not workspace.finished(key, kind)]
        if missing:
            workspace.clear(but_key=key)
            with given.open() as slide:
                if "dicom" in kinds and not (slide.header and slide.header.text("StudyInstanceUID")):
                    raise SlideError("Only a DICOM slide can have DICOM annotations. Leave out --format dicom.")
                features = _embed(given, slide, encoder, options, workspace, key, progress, caller)
                for kind in missing:
                    workspace.publish(key, kind, dict(WRITERS[kind](features, workspace.scratch)))
        workspace.clear()
        files = [path for kind in kinds for path in workspace.finished(key, kind)]
        warnings = workspace.warnings + [
            f"{path} is from a run with other settings." for path in workspace.outdated(key)
        ]
        return Embedded(workspace.name, workspace.patches, files, warnings, skipped=not missing)


def _key(given: SlideInput, encoder: Encoder, options: SlideOptions) -> str:
    """Equal for runs that give the same features."""
    try:
        mask = file_sha256(options.mask) if options.mask else None
    except OSError as error:
        raise SlideError(f"The mask {options.mask} cannot be read: {error.strerror}.") from error
    stated = float(options.slide_mpp or 0), float(options.default_mpp or 0)
    scale = float(options.mpp), stated, int(options.overlap), options.level_uid, int(options.plane)
    least = None if options.min_tissue is None else float(options.min_tissue)
    choice = mask, bool(options.all_patches), options.frames, least, bool(options.keep_ink)
    key = digest(_METHOD_VERSION, given.fingerprint, encoder.fingerprint, scale, choice, options.icc, options.uid_salt)
    cutting = int(options.side), float(options.patch_um or 0), given.patches and given.patches.digest
    return key if cutting == (encoder.input_size, 0, None) else digest(key, cutting)  # as output folders have it stored


def _embed(
    given: SlideInput,
    slide: Slide,
    encoder: Encoder,
    options: SlideOptions,
    workspace: SlideFolder,
    key: str,
    progress: Progress,
    caller: Caller,
) -> Features:
    def still_choosing() -> None:
        if caller.has_left():
            raise AbandonedError
        progress(0, 0)

    grid, origins = given.patches.placed_on(slide, options) if given.patches else (plan_grid(slide, options), None)
    warnings = scale_warnings(slide, grid) + (given.patches.warnings if given.patches else [])
    warnings += tile_size_warnings(grid) if "stamp" in options.formats else []
    cut = grid.cut(slide, encoder.input_size, options.icc)
    if options.icc != colour.NO_TARGET and not cut.view(slide).conversion:
        warnings.append(f"The slide is grey or has no ICC profile, so it was not converted to {options.icc}.")
        cut = dataclasses.replace(cut, colour_target=colour.NO_TARGET)
    if not (selection := workspace.load_selection(key)):
        selection = select_patches(slide, grid, options, still_choosing, origins)
        workspace.save_selection(key, selection)

    vectors, total = workspace.vectors(key, encoder.info.dimensions), len(selection.origins)
    progress(vectors.count, total)
    caller.expect(total - vectors.count)
    order = reading_order(selection.origins, grid.level.source.size, grid.size)
    vectors.places = np.argsort(order) if given.patches else None  # a grid's patches are in that order already
    chunks = in_chunks(given.read(slide, cut, selection.origins[order[vectors.count :]]))
    with contextlib.closing(encoder.stream(chunks, caller)) as stream:
        for block in stream:
            vectors.append(block)
            progress(vectors.count, total)
    if is_dark(selection.thumbnail.pixels[::4, ::4]):
        warnings.append("The slide is dark, as fluorescence is. The encoder knows only bright-field slides.")
    workspace.note(total, [*slide.warnings, *warnings, *selection.warnings])
    return Features(workspace.name, slide, grid, selection, vectors, encoder.info, cut.colour_target, key)
