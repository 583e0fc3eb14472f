"""What can go wrong between an image and its patches. Each message names the input, the cause and the remedy."""

from pathembed.dicom_io.errors import DicomError
from pathembed.net.errors import NetError


class PathologyError(Exception):
    pass


FAILURES = (PathologyError, DicomError, NetError, OSError)  # all that a bad input or a store raises; others are bugs


class ImageError(PathologyError):
    """An image file cannot be decoded, or its pixels would be wrong."""


class PatchOutsideError(PathologyError):
    pass


class ResizeError(PathologyError):
    pass


class DownsamplingError(ResizeError):
    pass


class ProfileError(PathologyError):
    pass


class ObjectPathError(PathologyError):
    pass


class UnapprovedBucketError(PathologyError):
    pass


class DownloadError(PathologyError):
    pass


class DownloadCredentialsError(DownloadError):
    pass


class ReaderProcessError(PathologyError):
    pass


class ClusterError(PathologyError):
    """A Dask cluster cannot be reached, or cannot do the work just now."""


class SlideError(PathologyError):
    """A slide cannot be found, opened or embedded as asked."""


class FeatureFileError(SlideError):
    pass


class NoFeaturesError(FeatureFileError):
    """The file is intact, and holds something else."""


class NotBrightFieldError(SlideError):
    """An image is intact, and is not what the encoder knows."""
