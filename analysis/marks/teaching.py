"""What the marks say of a cohort: which patches have which class."""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pathembed.analysis.errors import Warnings
from pathembed.analysis.labels.examples import folded, in_order
from pathembed.analysis.labels.from_annotations import rows_by_label
from pathembed.analysis.marks.mark_files import MarkFiles, origin_of_marks
from pathembed.analysis.placement import Placement
from pathembed.analysis.search.listing import Listing
from pathembed.analysis.search.patches import Patches
from pathembed.net.cache import Cache
from pathembed.pathology.errors import PathologyError
from pathembed.pathology.geojson import read_shapes

Rows = NDArray[np.intp]


@dataclass(frozen=True)
class Marks:
    classes: dict[str, dict[Patches, Rows]]  # in the order of their colours; some may have no marks
    problems: list[str]


class Teaching:
    def __init__(self, files: MarkFiles, placement_of: Callable[[Patches], Placement]) -> None:
        self.files, self._placement_of = files, placement_of
        self._rows = Cache(10_000, math.inf, lambda _: 1)

    def marks(self, listing: Listing) -> Marks:
        """As `train` would read them. A file that cannot be read is left out, and named."""
        named, problems = self.files.classes(), []
        classes: dict[str, dict[Patches, Rows]] = defaultdict(dict, {each: {} for each in named})
        for patches in listing.slides.values():
            try:
                for label, rows in self._marked(patches).items():
                    known = classes[next((each for each in classes if folded(each) == folded(label)), label)]
                    known[patches] = np.union1d(known.get(patches, rows), rows)
            except PathologyError as error:
                problems.append(str(error))
        return Marks({each: classes[each] for each in in_order(classes, named)}, problems)

    def _marked(self, patches: Patches) -> dict[str, Rows]:
        try:
            status = (path := self.files.path(patches.entry.name)).stat()
        except OSError:
            return {}

        def read() -> dict[str, Rows]:
            placement, is_near = self._placement_of(patches), np.zeros(patches.entry.rows, bool)
            xs, ys = np.ascontiguousarray((placement.corners - origin_of_marks(patches.entry.name, placement)).T)
            for shape in read_shapes(path, "file of marks"):  # a slide has many patches, and few of them are marked
                (left, top), (right, bottom) = shape.rings[0].min(axis=0) - placement.side, shape.rings[0].max(axis=0)
                is_near |= (xs > left) & (xs <= right) & (ys > top) & (ys <= bottom)
            if not len(near := np.flatnonzero(is_near)):
                return {}
            found = rows_by_label([path], replace(placement, corners=placement.corners[near]), Warnings())
            return {label: near[rows] for label, rows in found.items()}

        return self._rows.get((patches, status.st_ino, status.st_size, status.st_mtime_ns), read)
