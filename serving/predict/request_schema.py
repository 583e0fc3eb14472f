"""The body of a request and each of its instances, checked."""

import contextlib
import functools
import itertools
from collections.abc import Iterator
from typing import Annotated, Any

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    PlainValidator,
    TypeAdapter,
    ValidationError,
    model_validator,
)
from werkzeug.exceptions import BadRequest

from pathembed.model.options import PATCH_SIZE
from pathembed.pathology.errors import ProfileError, ResizeError
from pathembed.pathology.source import Point, Size
from pathembed.serving.predict.error_codes import ClientStateError, PatchSizeError, RequestError

_SOURCES = ("raw_image_bytes", "image_file_uri", "dicom_path")
_EXTENSION_ERRORS: dict[object, type[Exception]] = {
    "image_dimensions": ResizeError,
    "transform_imaging_to_icc_profile": ProfileError,
    "ez_wsi_state": ClientStateError,
}


def _not_boolean(value: Any) -> Any:
    if isinstance(value, bool):
        raise ValueError("Input should be a whole number")
    return value


def _listed(value: Any) -> Any:
    return [value] if isinstance(value, str) else value


# 224.0 passes, because the Vertex AI SDK sends every number as a double.
Whole = Annotated[int, Field(gt=-(2**53), lt=2**53), BeforeValidator(_not_boolean)]
Side = Annotated[int, Field(gt=0, lt=2**31), BeforeValidator(_not_boolean)]


class Message(BaseModel):
    model_config = ConfigDict(frozen=True, extra="allow")

    @model_validator(mode="before")
    @classmethod
    def _without_blanks(cls, fields: Any) -> Any:
        """Generated clients write null or "" for a field that they leave out."""
        if not isinstance(fields, dict):
            raise ValueError("Input should be a JSON object")
        return {name: value for name, value in fields.items() if value is not None and value != ""}


class PatchCoordinate(Message):
    model_config = ConfigDict(extra="forbid")

    x_origin: Whole = Field(description="The patch's left edge, in pixels of the image after any resizing.")
    y_origin: Whole = Field(description="The patch's top edge.")
    width: Whole = Field(
        PATCH_SIZE,
        description="224, or the model's own input size, such as 448 for MedSigLIP. "
        "The patches of an instance all have one size.",
    )
    height: Whole = Field(PATCH_SIZE, description="Must equal the width.")


_Coordinates = Annotated[list[PatchCoordinate], Field(min_length=1)]
_COORDINATES: TypeAdapter[list[PatchCoordinate]] = TypeAdapter(_Coordinates)
_Box = tuple[int, int, int, int]  # x, y, width, height


def _boxes(patches: Any) -> list[_Box]:
    """A model for each patch would cost more than all else in a request, so plain integers do without."""
    with contextlib.suppress(TypeError, KeyError):
        boxes = [
            (each["x_origin"], each["y_origin"], each.get("width", PATCH_SIZE), each.get("height", PATCH_SIZE))
            for each in patches
        ]
        numbers = list(itertools.chain.from_iterable(boxes))
        is_plain = set(map(type, numbers)) == {int} and max(map(abs, numbers)) < 2**53
        if is_plain and set().union(*patches) <= PatchCoordinate.model_fields.keys():
            return boxes
    return [(each.x_origin, each.y_origin, each.width, each.height) for each in _COORDINATES.validate_python(patches)]


class ImageDimensions(Message):
    width_px: Side
    height_px: Side


class ClientState(Message):
    """What ez-wsi-dicomweb adds. For DICOM that is cached metadata, which we ignore."""

    image: str | None = None
    patches: list[str] | None = None
    source_image_width_px: Side | None = None
    source_image_height_px: Side | None = None


class Extensions(Message):
    image_dimensions: Annotated[ImageDimensions | None, BeforeValidator(lambda value: value or None)] = Field(
        None, description="Resize the image to this before cutting patches."
    )
    transform_imaging_to_icc_profile: str = Field("NONE", description="NONE, SRGB, ADOBERGB, ROMMRGB or DISPLAYP3.")
    require_patches_fully_in_source_image: bool = Field(True, description="If false, overhang is filled with black.")
    multiple_levels: bool = Field(False, description="The instance_uids are magnifications, not one concatenation.")
    ez_wsi_state: ClientState = Field(ClientState(), description="Sent by Google's client.")

    @property
    def size(self) -> Size | None:
        return (self.image_dimensions.width_px, self.image_dimensions.height_px) if self.image_dimensions else None


class DicomSelection(Message):
    series_path: str = Field(description="https://HOST/PATH/studies/STUDY-UID/series/SERIES-UID")
    instance_uids: Annotated[list[str], BeforeValidator(_listed)] = Field(min_length=1)


class PredictInstance(Message):
    raw_image_bytes: str | None = Field(None, repr=False, description="An image file, in base64.")
    image_file_uri: str | None = Field(None, description="gs://BUCKET/OBJECT")
    dicom_path: DicomSelection | None = None
    bearer_token: str | None = Field(None, repr=False, description="For the bucket or the DICOMweb store.")
    patch_coordinates: Annotated[list[_Box], PlainValidator(_boxes, json_schema_input_type=_Coordinates)]
    extensions: Extensions = Extensions()

    @functools.cached_property
    def origins(self) -> list[Point]:
        return [each[:2] for each in self.patch_coordinates]

    @property
    def patch_size(self) -> int:
        """Return the side of the patches in pixels. `parse_instance` has checked that they are equal squares."""
        _, _, width, _ = self.patch_coordinates[0]
        return width

    def ignored_fields(self) -> Iterator[str]:
        """A misspelt extension would otherwise change the vectors without a word."""
        for prefix, message in (("", self), ("extensions.", self.extensions), ("dicom_path.", self.dicom_path)):
            yield from (prefix + name for name in (message and message.model_extra) or ())


def parse_body(body: Any, max_instances: int) -> tuple[list[Any], list[str]]:
    """The unchecked instances, and the first few fields beside them, such as extensions that were put there."""
    if not isinstance(body, dict) or not isinstance(instances := body.get("instances"), list):
        raise BadRequest('The body must be a JSON object with a list named "instances".')
    if (count := len(instances)) > max_instances:
        raise BadRequest(f"The request has {count:,} instances; the limit is {max_instances:,} (--max-instances).")
    return instances, [name for name, value in body.items() if name != "instances" and value][:5]


def parse_instance(document: Any, input_size: int = PATCH_SIZE) -> PredictInstance:
    """Check one instance of a request.

    Args:
        document: The instance, as decoded from JSON.
        input_size: The side in pixels of the model's input. Patches may have this size, or 224.

    Raises:
        PatchSizeError: A patch has another size, or the patches differ in size.
        RequestError: A field is missing or has the wrong type. A bad extension raises an error of its own kind.
    """
    try:
        instance = PredictInstance.model_validate(document)
    except ValidationError as error:
        raise _explain(error) from None  # the cause quotes the input, token included
    if len(sources := [name for name in _SOURCES if getattr(instance, name)]) != 1:
        raise RequestError(
            f"The instance has {' and '.join(sources) or 'no image'}. Give one of {', '.join(_SOURCES)}."
        )
    _check_patch_sizes(instance, input_size)
    return instance


def _check_patch_sizes(instance: PredictInstance, input_size: int) -> None:
    first_size = instance.patch_size
    for index, (_, _, width, height) in enumerate(instance.patch_coordinates):
        if width != height or width not in (PATCH_SIZE, input_size):
            accepted = f"{PATCH_SIZE} x {PATCH_SIZE}"
            if input_size != PATCH_SIZE:
                accepted += f", or {input_size} x {input_size}, which is this model's input size"
            raise PatchSizeError(
                f"patch_coordinates[{index}] is {width} x {height}. Make it {accepted}; "
                "to cover more of the image, shrink it with the extension image_dimensions."
            )
        if width != first_size:
            raise PatchSizeError(
                f"patch_coordinates[{index}] is {width} x {height}, but patch_coordinates[0] is "
                f"{first_size} x {first_size}. Give them the same width and height, or send an instance for each size."
            )


def count_patches(document: Any) -> int:
    """How many vectors an unchecked instance asks for."""

    def field(holder: Any, name: str) -> Any:
        return holder.get(name) if isinstance(holder, dict) else None

    patches, uids = field(document, "patch_coordinates"), field(field(document, "dicom_path"), "instance_uids")
    flag = field(field(document, "extensions"), "multiple_levels")
    several = isinstance(flag, str | int | float) and bool(flag) and str(flag).lower() not in ("false", "0")
    return (len(patches) if isinstance(patches, list) else 0) * (len(uids) if several and isinstance(uids, list) else 1)


def _explain(error: ValidationError) -> Exception:
    first = error.errors(include_input=False)[0]
    location = first["loc"]
    field = "".join(f"[{part}]" if isinstance(part, int) else f".{part}" for part in location).lstrip(".")
    kind = _EXTENSION_ERRORS.get(location[1]) if len(location) > 1 and location[0] == "extensions" else None
    return (kind or RequestError)(f"{field or 'The instance'}: {first['msg'].removeprefix('Value error, ')}.")
