"""What is common to embedding any instance: its bounds, its colours, and the shape of its result."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pathembed.model.arrays import Vectors
from pathembed.pathology import colour
from pathembed.pathology.errors import PatchOutsideError
from pathembed.pathology.patches import View
from pathembed.pathology.source import Point, Size, Source, Window
from pathembed.serving.predict.request_schema import PredictInstance
from pathembed.serving.predict.request_state import PredictState
from pathembed.serving.web.json_bodies import printable

_MAX_WARNINGS = 20


@dataclass
class InstanceTask:
    instance: PredictInstance
    call: PredictState
    _rows: list[dict[str, Any]] = field(default_factory=list)
    _warnings: dict[str, None] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.target = colour.parse_target(self.instance.extensions.transform_imaging_to_icc_profile)
        for name in self.call.ignored_fields:
            self.warn(f"The field {name[:100]} is outside the instances, and was ignored.")
        for name in self.instance.ignored_fields():
            self.warn(f"The field {name[:100]} is not known, and was ignored.")

    def warn(self, warning: str) -> None:
        if len(self._warnings) < _MAX_WARNINGS:
            self._warnings[printable(warning)] = None

    def view(self, source: Source, size: Size, converted_already: bool = False) -> View:
        view = View(
            source=source,
            size=size,
            side=self.instance.patch_size,
            input_size=self.call.encoder.input_size,
            timed=self.call.service.metrics.timed,
        )
        view = view.in_colours(self.target)
        if self.target != colour.NO_TARGET and not view.conversion and not converted_already:
            self.warn(f"The image is grey or has no ICC profile, so it was not converted to {self.target}.")
        return view

    def check_bounds(self, origins: Sequence[Point], size: Size, name: str = "image", may_miss: bool = False) -> None:
        """`may_miss` lets a patch lie wholly outside, which Google's server allows for plain images alone."""
        side = self.instance.patch_size
        for x, y in origins:
            if 0 <= x <= size[0] - side and 0 <= y <= size[1] - side:
                continue
            inside = Window(0, 0, *size).overlap(Window(x, y, side, side))
            place = f"Patch at ({x}, {y}) ends at ({x + side}, {y + side})"
            outside = f"outside the {size[0]} x {size[1]} {name}"
            if self.instance.extensions.require_patches_fully_in_source_image:
                raise PatchOutsideError(
                    f"{place}, {outside}. Move it, or set require_patches_fully_in_source_image to false."
                )
            if not inside and not may_miss:
                raise PatchOutsideError(f"{place}, wholly {outside}. Move it so that it overlaps.")
            if not inside:
                self.warn(f"{place}, wholly {outside}, so it is all black.")

    def add(self, origins: Sequence[Point], vectors: Vectors, **labels: str) -> None:
        side = self.instance.patch_size
        self._rows += (
            {
                "patch_coordinate": {"x_origin": x, "y_origin": y, "width": side, "height": side},
                "embedding_vector": vector,
                **labels,
            }
            for (x, y), vector in zip(origins, vectors, strict=True)
        )

    def result(self) -> dict[str, Any]:
        return {"patch_embeddings": self._rows} | ({"warnings": list(self._warnings)} if self._warnings else {})
