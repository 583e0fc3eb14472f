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


class RefusedError(DicomError):
    """An archive answered, and will not do it."""


class QuotaError(DicomError):
    pass
