"""A request's instances to its predictions. Each succeeds or fails alone."""

import logging
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from model.batcher import Caller
from model.encoder import Encoder
from model.errors import AbandonedError
from pathology.dicom_source import frame_cache
from serving.bodies import printable
from serving.predict.codes import INTERNAL, TooManyPatchesError, code_of
from serving.predict.dicom import embed_dicom
from serving.predict.images import embed_image
from serving.predict.request import count_patches, parse_instance
from serving.predict.task import Task
from serving.service import Service

log = logging.getLogger(__name__)

_INSTANCES_AT_ONCE = 8


def predict(instances: list[Any], service: Service, encoder: Encoder, caller: Caller) -> list[dict[str, Any]]:
    total, limit = sum(map(count_patches, instances)), service.settings.max_patches
    if total > limit:
        error = TooManyPatchesError(f"The request asks for {total:,} patches; the limit is {limit:,}. Split it.")
        return [_failure(error)] * len(instances)
    frames = frame_cache() if len(instances) > 1 else None

    def one(document: Any) -> dict[str, Any]:
        try:
            if caller.has_left():
                raise AbandonedError
            task = Task(parse_instance(document), encoder, caller)
            if task.instance.dicom_path:
                embed_dicom(task, task.instance.dicom_path, service, frames)
            else:
                embed_image(task, service)
            return {"result": task.result()}
        except AbandonedError:
            raise
        except Exception as error:
            return _failure(error)

    if len(instances) == 1:
        return [one(instances[0])]
    with ThreadPoolExecutor(_INSTANCES_AT_ONCE, "instance") as pool:
        return list(pool.map(one, instances))


def _failure(error: Exception) -> dict[str, Any]:
    code, description = code_of(error), str(error)
    if code == INTERNAL:
        log.error("An instance failed through a fault of the service", exc_info=error)
        description = "The service failed on this instance. Try again; the cause is in its log."
    return {"error": {"code": code, "description": printable(description)}}
