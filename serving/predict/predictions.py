"""A request's instances to its predictions. Each succeeds or fails alone."""

import contextvars
import logging
from concurrent import futures
from typing import Any

from pathembed.dicom_io.web.paths import DicomPath
from pathembed.model.errors import AbandonedError, EngineFaultError
from pathembed.net.cache import Cache
from pathembed.pathology.parallel import WAITING_POOL
from pathembed.pathology.sources.dicom.source import frame_cache
from pathembed.serving.predict.dicom import embed_dicom
from pathembed.serving.predict.error_codes import INTERNAL, TooManyPatchesError, code_of
from pathembed.serving.predict.images import embed_image
from pathembed.serving.predict.instance_task import InstanceTask
from pathembed.serving.predict.request_schema import count_patches, parse_instance
from pathembed.serving.predict.request_state import PredictState
from pathembed.serving.web.json_bodies import printable
from pathembed.serving.web.request_work import ClientLeft

log = logging.getLogger(__name__)

Prediction = dict[str, Any]

_INSTANCES_AT_ONCE = 8
_POLL_SECONDS = 0.1


def predict(instances: list[Any], call: PredictState) -> list[Prediction]:
    total, limit = sum(map(count_patches, instances)), call.service.settings.max_patches
    call.context.facts.update(instances=len(instances), patches=total)
    if total > limit:
        problem = f"The request asks for {total:,} patches; the limit is {limit:,} (--max-patches). Split it."
        return [_failure(TooManyPatchesError(problem))] * len(instances)
    call.context.held.enter_context(call.service.admission.patches.share(total))
    call.caller.expect(total)
    try:
        with call.service.admission.waits.admitting(call.caller, call.encoder.batcher.rate):
            return _in_threads(instances, call)
    finally:
        call.is_over = True


def _in_threads(instances: list[Any], call: PredictState) -> list[Prediction]:
    """This thread only watches, so that no store, decoder or engine can keep it past the request's deadline."""
    predictions: list[Prediction] = [{}] * len(instances)
    waiting, frames = enumerate(instances), frame_cache() if len(instances) > 1 else None
    spare = call.service.admission.spare_threads

    def work() -> None:
        for index, document in waiting:
            predictions[index] = _predict_one(document, call, frames)

    running = [WAITING_POOL.submit(contextvars.copy_context().run, work)]
    while len(running) < min(len(instances), _INSTANCES_AT_ONCE) and spare.acquire(blocking=False):
        running.append(WAITING_POOL.submit(contextvars.copy_context().run, work))
        running[-1].add_done_callback(lambda _: spare.release())
    while futures.wait(running, _POLL_SECONDS).not_done and not call.reason_to_stop():
        pass
    if not all(each.done() and not each.exception() for each in running):
        raise call.reason_to_stop() or ClientLeft
    return predictions


def _predict_one(document: Any, call: PredictState, frames: Cache | None) -> Prediction:
    try:
        call.require_wanted()
        task = InstanceTask(parse_instance(document, call.encoder.input_size), call)
        if task.instance.dicom_path:
            with call.stores.unless_down(DicomPath.parse(task.instance.dicom_path.series_path).root.origin):
                embed_dicom(task, task.instance.dicom_path, frames)
        else:
            embed_image(task)
        return {"result": task.result()}
    except AbandonedError, EngineFaultError:
        raise
    except Exception as error:
        call.caller.patches_left = max(0, call.caller.patches_left - count_patches(document))
        return _failure(error)


def _failure(error: Exception) -> Prediction:
    code, description = code_of(error), str(error)
    if code == INTERNAL:
        log.error("An instance failed through a fault of the service", exc_info=error)
        description = "The service failed on this instance. Try again; the cause is in its log."
    return {"error": {"code": code, "description": printable(description)}}
