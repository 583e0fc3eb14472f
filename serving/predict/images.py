"""Instances whose image is inlined, in Cloud Storage, or in the state that Google's client sends."""

from collections.abc import Iterator

from dicom_io.http import bearer
from model.engine import PATCH_SIZE
from pathology.cloud_storage import ObjectPath
from pathology.errors import ImageError
from pathology.image_files import decode_image
from pathology.patches import embed_patches, embed_pixels
from pathology.picture import Picture
from pathology.source import Pixels
from serving.predict.codes import ClientStateError
from serving.predict.request import decode_base64
from serving.predict.task import Task
from serving.service import Service


def embed_image(task: Task, service: Service) -> None:
    instance, limit = task.instance, service.settings.max_image_pixels
    state = instance.extensions.ez_wsi_state
    if state.patches is not None:
        task.add(instance.origins, embed_pixels(task.encoder, _finished_patches(task, state.patches), task.caller))
        return
    if state.image:
        picture = _from_state(state.image, "ez_wsi_state.image", limit)  # resized already, if that was asked for
    else:
        picture = decode_image(_file(task, service), limit)
        picture = picture.resized(instance.extensions.size or picture.size)
    task.check_bounds(instance.origins, picture.size, may_miss=True)
    view = task.view(picture, picture.size, converted_already=bool(state.image))
    task.add(instance.origins, embed_patches(task.encoder, view, instance.origins, task.caller))


def _file(task: Task, service: Service) -> bytes:
    instance = task.instance
    if instance.raw_image_bytes:
        return decode_base64(instance.raw_image_bytes, "raw_image_bytes")
    return service.cloud_storage.download(
        ObjectPath.parse(instance.image_file_uri or ""), bearer(instance.bearer_token)
    )


def _from_state(text: str, field: str, max_pixels: int) -> Picture:
    try:
        return decode_image(decode_base64(text, field), max_pixels)
    except ImageError as error:
        raise ClientStateError(f"{field} cannot be read. {error}") from error


def _finished_patches(task: Task, patches: list[str]) -> Iterator[Pixels]:
    state, origins = task.instance.extensions.ez_wsi_state, task.instance.origins
    if len(patches) != len(origins):
        raise ClientStateError(
            f"ez_wsi_state has {len(patches)} patches for {len(origins)} coordinates. Send one for each."
        )
    if state.source_image_width_px and state.source_image_height_px:
        task.check_bounds(origins, (state.source_image_width_px, state.source_image_height_px), may_miss=True)
    for index, text in enumerate(patches):
        picture = _from_state(text, field := f"ez_wsi_state.patches[{index}]", 16 * PATCH_SIZE**2)
        if picture.size != (PATCH_SIZE, PATCH_SIZE):
            raise ClientStateError(
                f"{field} is {picture.size[0]} x {picture.size[1]}. Make it {PATCH_SIZE} x {PATCH_SIZE}."
            )
        yield picture.pixels
