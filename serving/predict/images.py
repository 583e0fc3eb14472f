"""Instances whose image is inlined, in Cloud Storage, or in the state that Google's client sends."""

import contextlib
from collections.abc import Iterator

from pathembed.model.options import PATCH_SIZE
from pathembed.net.credentials import bearer
from pathembed.pathology.errors import ImageError
from pathembed.pathology.patches import bytes_in_flight, embed_patches, embed_pixels
from pathembed.pathology.resampling import resize_whole
from pathembed.pathology.source import Pixels, Size
from pathembed.pathology.sources.picture.decoding import decode_image, measure_image
from pathembed.pathology.sources.picture.source import Picture
from pathembed.pathology.storage.gcs_uri import ObjectPath
from pathembed.serving.predict.error_codes import ClientStateError
from pathembed.serving.predict.instance_task import InstanceTask
from pathembed.serving.web.base64_text import decode_base64


def embed_image(task: InstanceTask) -> None:
    call, instance, state = task.call, task.instance, task.instance.extensions.ez_wsi_state
    with contextlib.ExitStack() as held:
        if state.patches is not None:
            memory = bytes_in_flight(len(state.patches), call.encoder.input_size)
            held.enter_context(call.holding(call.service.admission.pixels, memory))
            task.add(instance.origins, embed_pixels(call.encoder, _finished_patches(task, state.patches), call.caller))
            return
        if state.image:
            with _blaming_state("ez_wsi_state.image"):  # it is resized already, if that was asked for
                picture = _decode(task, decode_base64(state.image, "ez_wsi_state.image"), None, held)
        else:
            with contextlib.ExitStack() as download:
                picture = _decode(task, _file(task, download), instance.extensions.size, held)
        task.check_bounds(instance.origins, picture.size, may_miss=True)
        view = task.view(picture, picture.size, converted_already=bool(state.image))
        task.add(instance.origins, embed_patches(call.encoder, view, instance.origins, call.caller))


def _file(task: InstanceTask, held: contextlib.ExitStack) -> bytes:
    instance, service = task.instance, task.call.service
    if instance.raw_image_bytes:
        return decode_base64(instance.raw_image_bytes, "raw_image_bytes")
    with service.metrics.timed("fetch"):
        return service.cloud_storage.download(
            ObjectPath.parse(instance.image_file_uri or ""),
            bearer(instance.bearer_token),
            lambda size: held.enter_context(task.call.holding(service.admission.downloads, size)),
        )


def _decode(task: InstanceTask, data: bytes, size: Size | None, held: contextlib.ExitStack) -> Picture:
    """The memory that the picture takes is claimed first, and stays claimed in `held`."""
    call, limits = task.call, task.call.service.settings
    (stored, decoding), resized = measure_image(data, limits.max_image_pixels), size[0] * size[1] if size else 0
    if size and max(size) > limits.max_resized_side:
        resized = 0  # it is refused below, unless it is the image's own size
    call.decoded_pixels.spend(stored + resized)
    patches = bytes_in_flight(len(task.instance.patch_coordinates), call.encoder.input_size)
    needed = decoding + 3 * resized + patches
    lower = held.enter_context(call.holding(call.service.admission.pixels, needed))
    with call.service.metrics.timed("decode"):
        picture = decode_image(data, limits.max_image_pixels)
        picture = picture.resized(size or picture.size, limits.max_resized_side)
    lower(picture.pixels.nbytes + len(picture.icc_profile or b"") + patches)
    return picture


@contextlib.contextmanager
def _blaming_state(field: str) -> Iterator[None]:
    try:
        yield
    except ImageError as error:
        raise ClientStateError(f"{field} cannot be read. {error}") from error


def _finished_patches(task: InstanceTask, patches: list[str]) -> Iterator[Pixels]:
    state, origins = task.instance.extensions.ez_wsi_state, task.instance.origins
    side = task.instance.patch_size
    if len(patches) != len(origins):
        raise ClientStateError(
            f"ez_wsi_state has {len(patches)} patches for {len(origins)} coordinates. Send one for each."
        )
    if state.source_image_width_px and state.source_image_height_px:
        task.check_bounds(origins, (state.source_image_width_px, state.source_image_height_px), may_miss=True)
    for index, text in enumerate(patches):
        with _blaming_state(field := f"ez_wsi_state.patches[{index}]"):
            picture = decode_image(decode_base64(text, field), 16 * max(PATCH_SIZE, side) ** 2)
        if picture.size != (side, side):
            raise ClientStateError(
                f"{field} is {picture.size[0]} x {picture.size[1]}. Make it {side} x {side}, as its coordinate says."
            )
        yield resize_whole(picture.pixels, task.call.encoder.input_size)
