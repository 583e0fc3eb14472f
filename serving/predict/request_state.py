"""One `:predict` request while it runs: what it may still spend."""

import threading

from pathembed.model.encoder import Encoder
from pathembed.net.retries import DownStores
from pathembed.pathology.errors import ImageError, ResizeError
from pathembed.serving.web.request_context import RequestContext
from pathembed.serving.web.request_work import RequestWork
from pathembed.serving.web.service import Service


class _Quota:
    def __init__(self, limit: int, kind: type[Exception], refusal: str) -> None:
        self._left, self._kind, self._refusal, self._lock = limit, kind, refusal, threading.Lock()

    def spend(self, amount: int) -> None:
        with self._lock:
            if amount > self._left:
                raise self._kind(self._refusal)
            self._left -= amount


class PredictState(RequestWork):
    def __init__(self, service: Service, encoder: Encoder, context: RequestContext, ignored_fields: list[str]) -> None:
        super().__init__(service, encoder, context)
        self.ignored_fields = ignored_fields
        self.stores = DownStores(failures_in_a_row=4)
        decoded, source = service.settings.max_request_pixels, service.settings.max_source_pixels
        self.decoded_pixels = _Quota(
            decoded,
            ImageError,
            f"With this image, the request decodes and resizes more than {decoded:,} pixels (--max-request-pixels). "
            "Split it.",
        )
        self.source_pixels = _Quota(
            source,
            ResizeError,
            f"With this instance, the request reads more than {source:,} pixels of DICOM frames (--max-source-pixels). "
            "Split it, or use a level nearer the size that you want.",
        )
