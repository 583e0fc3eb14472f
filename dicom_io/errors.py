"""What can go wrong in reading DICOM. Each message names the input, the cause and the remedy."""


class DicomError(Exception):
    """An instance is malformed, or its pixels would be wrong or ambiguous."""


class SparseTilingError(DicomError):
    pass


class FrameFormatError(DicomError):
    """A frame is in an encoding that we cannot decode; a store may offer it in another."""


class DamagedFrameError(DicomError):
    """A frame is in an encoding that we know, and is broken. A store's decoder might paint over the damage."""


class InstanceNotFoundError(DicomError):
    pass


class NotConcatenatedError(DicomError):
    pass


class SeriesPathError(DicomError):
    """The URL does not name a series that exists."""


class StoreRootError(SeriesPathError):
    """Nothing answers DICOMweb under the URL that was given as a store's root."""


class UnapprovedStoreError(DicomError):
    pass


class StoreError(DicomError):
    """A request to a store failed. `status` is its HTTP status, if it answered."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class StoreDownError(StoreError):
    """It cannot be reached, or says that it cannot answer just now. `retry_after` is the seconds that it asked for."""

    def __init__(self, message: str, status: int | None = None, retry_after: float = 0) -> None:
        super().__init__(message, status)
        self.retry_after = retry_after


class StoreTimeoutError(StoreDownError):
    pass


class StoreCredentialsError(StoreError):
    pass


class ReplyTooLargeError(StoreError):
    def __init__(self, message: str) -> None:
        super().__init__(message, 413)


class RefusedError(DicomError):
    """An archive answered, and will not do it."""


class QuotaError(DicomError):
    pass
