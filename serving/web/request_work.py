"""A request that uses the encoder, while it runs: whether anyone still waits for it, and the memory that it holds."""

import contextlib
import time
from collections.abc import Iterator

from werkzeug.exceptions import GatewayTimeout, HTTPException

from pathembed.model.batch_order import Caller
from pathembed.model.encoder import Encoder
from pathembed.model.errors import AbandonedError
from pathembed.serving.web.admission import Budget, Resize
from pathembed.serving.web.request_context import RequestContext
from pathembed.serving.web.service import Service


class ClientLeft(HTTPException):
    code, description = 499, "The client closed the connection."


class RequestWork:
    def __init__(self, service: Service, encoder: Encoder, context: RequestContext) -> None:
        self.service, self.encoder, self.context, self.is_over = service, encoder, context, False
        self.caller = Caller(has_left=self._has_left)

    def reason_to_stop(self) -> HTTPException | None:
        if self.service.has_given_up or self.encoder.batcher.fault:
            return self.service.unavailable()
        if self.context.seconds_left < 0:
            limit = self.service.settings.request_timeout
            return GatewayTimeout(f"The request was not done in {limit:g} s (--request-timeout). Send fewer patches.")
        return ClientLeft() if self.context.client.has_left() else None

    def require_wanted(self) -> None:
        if self.caller.has_left():
            raise AbandonedError

    def _has_left(self) -> bool:
        """Asked again and again while the request works or waits here, and not while it waits for a store."""
        self.caller.last_active = time.monotonic()
        return self.is_over or self.reason_to_stop() is not None

    @contextlib.contextmanager
    def holding(self, budget: Budget, amount: int) -> Iterator[Resize]:
        with contextlib.ExitStack() as held:
            with self.service.metrics.timed("memory"):
                lower = held.enter_context(budget.claim(amount, self.caller.has_left))
            yield lower
