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


class UnapprovedStoreError(DicomError):
    pass


class StoreError(DicomError):
    """A request to a store failed. `status` is its HTTP status, if it answered."""

    def __init__(self, message: str, status: int | None = None) -> None:
        super().__init__(message)
        self.status = status


class StoreCredentialsError(StoreError):
    pass


class ReplyTooLargeError(StoreError):
    def __init__(self, message: str) -> None:
        super().__init__(message, 413)


class RefusedError(DicomError):
    """An archive answered, and will not do it."""


class QuotaError(DicomError):
    pass
