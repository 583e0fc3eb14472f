"""Cut tiles as examples, and the labels that their folders give them."""

import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Sequence

from pathembed.analysis.errors import AnalysisError, Warnings, listed
from pathembed.analysis.feature_sets import Entry
from pathembed.analysis.labels.examples import Example
from pathembed.analysis.labels.names import tcga_patient
from pathembed.pathology.features.readers import read_outline

_SPLITS = re.compile(r"(?i)train(ing)?|val(id|idation)?|test(ing)?")


def tiles_of(entries: Sequence[Entry]) -> list[Example]:
    """Without labels. A name that several files have gets its file's name in front."""
    names = {each: read_outline(each.path).file.names or () for each in entries if each.is_tiles}
    uses = Counter(name for each in names.values() for name in set(each))
    return [
        Example(
            f"{entry.name}/{name}" if uses[name] > 1 else name,
            entry,
            row,
            "",
            patient=tcga_patient(name) or tcga_patient(entry.name),
        )
        for entry, each in names.items()
        for row, name in enumerate(each)
    ]


def from_folders(entries: Sequence[Entry], warnings: Warnings) -> list[Example]:
    """A tile's first folder is its label, after any that all share. A folder below that is taken for its slide."""
    if slides := [each.name for each in entries if not each.is_tiles]:
        raise AnalysisError(f"Slides such as {slides[0]!r} need labels. Give --labels or --annotations.")
    names = [name for each in entries for name in read_outline(each.path).file.names or ()]
    folders = [name.split("/")[:-1] for name in names]
    shared = len(list(itertools.takewhile(lambda each: len(set(each)) == 1, zip(*filter(None, folders), strict=False))))
    if all(len(each) <= shared for each in folders):
        found = f"all are in {'/'.join(next(filter(None, folders)))!r}" if shared else "they are in no folder"
        raise AnalysisError(f"The tiles' folders give no two classes: {found}. Use a folder for each, or --labels.")
    examples, loose = [], []
    for tile, path in zip(tiles_of(entries), folders, strict=True):
        if below := path[shared:]:
            examples.append(tile._replace(label=below[0], slide=below[1] if below[1:] else ""))
        else:
            loose.append(tile.name)
    if loose:
        warnings.add(f"Tiles that are in no class's folder are left out ({len(loose):,}): {listed(loose)}.")
    slides_of = defaultdict(set)
    for each in examples:
        slides_of[each.label].add(each.slide)
    if all(_SPLITS.fullmatch(each) for each in slides_of):
        warnings.add(
            f"The first folders, {listed(slides_of)}, are taken as the classes. If they are not, give --labels."
        )
    if any(len(each) < 2 for each in slides_of.values()):  # then those folders are something else
        return [each._replace(slide="") for each in examples]
    return examples
