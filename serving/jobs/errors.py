"""Why a job is refused or fails, and the one place where failures become status codes."""

from pathembed.dicom_io import errors as dicom
from pathembed.net import errors as net
from pathembed.net.connection import PASSING_STATUSES
from pathembed.pathology.errors import ClusterError, PathologyError


class InvalidRequestError(Exception):
    def __init__(self, field: str, problem: str) -> None:
        super().__init__(f"{field}: {problem}")
        self.field, self.problem = field, problem


class LoopError(Exception):
    """Applications keep handing the same work round."""


class NotFoundError(Exception):
    """An input does not hold what the job names."""


_CODES: dict[type[Exception], int] = {  # from PS3.18 table 8.5-1
    NotFoundError: 404,
    LoopError: 409,
    dicom.SeriesPathError: 404,
    dicom.InstanceNotFoundError: 404,
    net.StoreCredentialsError: 401,
    net.UnapprovedStoreError: 403,
    dicom.RefusedError: 409,
    net.StoreError: 409,
    dicom.QuotaError: 413,
    dicom.DicomError: 415,
    PathologyError: 415,
}
CANCELLED, INTERNAL = 499, 500


def may_pass(error: Exception) -> bool:
    """Whether trying again later could help."""
    if isinstance(error, ClusterError):
        return True
    if isinstance(error, net.StoreCredentialsError) or not isinstance(error, net.StoreError):
        return False
    return error.status is None or error.status in PASSING_STATUSES


def asked_pause(error: Exception) -> float:
    return error.retry_after if isinstance(error, net.StoreDownError) else 0


def code_of(error: Exception) -> int:
    return 503 if may_pass(error) else next((_CODES[kind] for kind in type(error).__mro__ if kind in _CODES), INTERNAL)


def is_absence(error: Exception) -> bool:
    """Whether an input is in order, and only lacks what was asked for."""
    return code_of(error) == 404 and not isinstance(error, dicom.StoreRootError)


def most_telling(errors: list[Exception]) -> Exception:
    """Of the failures of several inputs: one that may pass, else any but that it was not there."""
    return max(errors, key=lambda error: (may_pass(error), not is_absence(error)))
