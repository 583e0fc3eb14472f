"""One slide from start to finish: skipped if it is done, resumed if it was begun."""

import contextlib
import dataclasses
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder, Fingerprint
from pathembed.model.errors import AbandonedError
from pathembed.model.networks.weights import file_sha256
from pathembed.model.options import NAMED_PRECISIONS
from pathembed.pathology import colour
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import SlideError
from pathembed.pathology.features.writers import WRITERS
from pathembed.pathology.reader_processes.pool import ReaderProcesses
from pathembed.pathology.slides.encoding_pass import EncoderRun, EncodingPass
from pathembed.pathology.slides.find_coords import find_given_patches
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.options import SlideOptions
from pathembed.pathology.slides.outputs.output_folder import owns
from pathembed.pathology.slides.outputs.slide_folder import SlideFolder, claim
from pathembed.pathology.slides.shared_reading import SharedReading, SlideAddress
from pathembed.pathology.slides.slide_input import Progress, SlideInput
from pathembed.pathology.sources.slide import Slide

_METHOD_VERSION = 2  # raise it when the same settings would choose other patches or pixels


class Target(NamedTuple):
    encoder: Encoder
    out: Path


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
        """In the first of the formats that is HDF5."""
        return next(each for each in self.files if each.suffix == ".h5")


def embed_reference(
    reference: Reference,
    opener: Opener,
    targets: Sequence[Target],
    options: SlideOptions,
    progress: Progress = lambda done, total: None,
    readers: ReaderProcesses | None = None,
) -> list[Embedded]:
    """A manifest's scale and mask for a slide come before those given for all."""
    options = dataclasses.replace(
        options,
        slide_mpp=reference.slide_mpp or options.slide_mpp,
        mask=None if options.coords else reference.mask or options.mask,
        all_patches=options.all_patches and not reference.mask,
    )
    given = SlideInput(
        reference.name,
        reference.identity,
        opener.fingerprint(reference),
        lambda: opener.open(reference, options.plane),
        reference.plain_name,
        find_given_patches(reference, options) if options.coords else None,
        reference.location,
    )
    if readers:
        address = SlideAddress(reference, opener.access, given.fingerprint, options.plane)
        given = dataclasses.replace(given, read=SharedReading(address, readers).patches)
    return embed_input(given, targets, options, progress, Caller(background=True))


def embed_input(
    given: SlideInput, targets: Sequence[Target], options: SlideOptions, progress: Progress, caller: Caller
) -> list[Embedded]:
    """A result for each target. The slide is opened once, and read once for all that cut it alike."""
    options = dataclasses.replace(options, icc=colour.parse_target(options.icc))
    with contextlib.ExitStack() as held:
        # In one order whoever asks, or two processes could each hold what the other waits for.
        runs = {each: _claimed(given, each, options, held) for each in sorted(targets, key=lambda each: each.out)}
        if unfinished := [each for each in runs.values() if each.missing]:
            with given.open() as slide:
                if "dicom" in options.formats and not (slide.header and slide.header.text("StudyInstanceUID")):
                    raise SlideError("Only a DICOM slide can have DICOM annotations. Leave out --format dicom.")
                _embed(given, slide, unfinished, progress, caller)
        if given.location:
            for run in runs.values():
                run.workspace.note_source(given.location, int(options.plane))
        return [_result(runs[each]) for each in targets]


def _kinds(options: SlideOptions) -> list[str]:
    return [*dict.fromkeys(options.formats), *["preview"] * options.has_preview]


def _claimed(given: SlideInput, target: Target, options: SlideOptions, held: contextlib.ExitStack) -> EncoderRun:
    options = options.for_encoder(target.encoder.input_size)
    key_for = _key_maker(given, target.encoder.input_size, options)
    was_alone = given.plain_name and owns(target.out, given.plain_name, given.identity)
    name = given.plain_name if was_alone else given.name
    workspace = held.enter_context(claim(target.out, name, given.identity, given.fingerprint))
    key = _key_to_continue(workspace, target.encoder, key_for, _kinds(options))
    if missing := [kind for kind in _kinds(options) if not workspace.finished(key, kind)]:
        workspace.clear(but_key=key)
    return EncoderRun(target.encoder, options, key, workspace, missing)


def _key_to_continue(
    workspace: SlideFolder, encoder: Encoder, key_for: Callable[[Fingerprint], str], kinds: Sequence[str]
) -> str:
    """Return the key of earlier work that this run can keep, or else a new one.

    Under `auto`, a slide that is finished in any precision is kept. One slide's vectors never mix precisions.
    """
    for precision in NAMED_PRECISIONS if encoder.is_auto else [encoder.info.precision]:
        for key in map(key_for, encoder.fingerprints(precision)):
            if all(workspace.finished(key, kind) for kind in kinds):
                return key
    own_keys = [key_for(fingerprint) for fingerprint in encoder.fingerprints()]
    return next(filter(workspace.has_work, own_keys), own_keys[0])


def _embed(given: SlideInput, slide: Slide, runs: Sequence[EncoderRun], progress: Progress, caller: Caller) -> None:
    def still_choosing() -> None:
        if caller.has_left():
            raise AbandonedError
        progress(0, 0)

    def report() -> None:
        progress(sum(each.done for each in passes), sum(each.total for each in passes))

    by_side = defaultdict(list)
    for run in runs:
        by_side[(given.patches and given.patches.places.patch_size) or run.options.side].append(run)
    passes = [EncodingPass(given, slide, alike, still_choosing) for alike in by_side.values()]
    report()
    for each in passes:
        each.encode(caller, report)
        for run, features in each.features():
            for kind in run.missing:
                run.workspace.publish(run.key, kind, dict(WRITERS[kind](features, run.workspace.scratch)))


def _result(run: EncoderRun) -> Embedded:
    (workspace := run.workspace).clear()
    files = [path for kind in _kinds(run.options) for path in workspace.finished(run.key, kind)]
    outdated = [f"{path} is from a run with other settings." for path in workspace.outdated(run.key)]
    return Embedded(workspace.name, workspace.patches, files, workspace.warnings + outdated, skipped=not run.missing)


def _key_maker(given: SlideInput, input_size: int, options: SlideOptions) -> Callable[[Fingerprint], str]:
    """Return a function from an encoder's fingerprint to a key that is equal for runs that give the same features."""
    try:
        mask = file_sha256(options.mask) if options.mask else None
    except OSError as error:
        raise SlideError(f"The mask {options.mask} cannot be read: {error.strerror}.") from error
    stated = float(options.slide_mpp or 0), float(options.default_mpp or 0)
    scale = float(options.mpp), stated, int(options.overlap), options.level_uid, int(options.plane)
    least = None if options.min_tissue is None else float(options.min_tissue)
    choice = mask, bool(options.all_patches), options.frames, least, bool(options.keep_ink)
    cutting = int(options.side), float(options.patch_um or 0), given.patches and given.patches.digest

    def key_for(encoder: Fingerprint) -> str:
        key = digest(_METHOD_VERSION, given.fingerprint, encoder, scale, choice, options.icc, options.uid_salt)
        return key if cutting == (input_size, 0, None) else digest(key, cutting)  # as output folders have it stored

    return key_for
