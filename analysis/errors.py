"""What can go wrong between vectors and answers. Each message names the input, the cause and the remedy."""

import logging
from collections.abc import Iterable

from pathembed.pathology.errors import PathologyError

log = logging.getLogger(__name__)

_LISTED = 8


class AnalysisError(PathologyError):
    pass


class MismatchError(AnalysisError):
    """Vectors of different encoders, scales or colour targets would meet."""


class NotFoundError(AnalysisError):
    """The features have no such slide or patch."""


class Warnings(list[str]):
    """Each is logged when it first arises, and kept for the report."""

    def add(self, *messages: str) -> None:
        for message in messages:
            if message not in self:
                log.warning("%s", message)
                self.append(message)


def listed(names: Iterable[str]) -> str:
    every = list(names)
    more = f" and {len(every) - _LISTED:,} more" if len(every) > _LISTED else ""
    return ", ".join(map(repr, every[:_LISTED])) + more
