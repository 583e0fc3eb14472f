"""The API's error codes, and the one place where errors become them."""

from pathembed.dicom_io import errors as dicom
from pathembed.net import errors as net
from pathembed.pathology import errors as pathology


class RequestError(Exception):
    """An instance is not what the API describes."""


class TooManyPatchesError(RequestError):
    pass


class PatchSizeError(RequestError):
    pass


class ClientStateError(RequestError):
    pass


INVALID_REQUEST = "INVALID_REQUEST_FIELD_ERROR"
INTERNAL = "INTERNAL_ERROR"
# Of a request that fails as a whole, by its HTTP status.
STATUS_CODES = {
    401: "UNAUTHENTICATED",
    403: "PERMISSION_DENIED",
    404: "NOT_FOUND",
    405: "NOT_FOUND",
    408: "DEADLINE_EXCEEDED",
    429: "RESOURCE_EXHAUSTED",
    499: "CANCELLED",
    500: INTERNAL,
    503: "UNAVAILABLE",
    504: "DEADLINE_EXCEEDED",
}

CODES: dict[type[Exception], str] = {
    RequestError: INVALID_REQUEST,
    TooManyPatchesError: "TOO_MANY_PATCHES_ERROR",
    PatchSizeError: "INCOMPATIBLE_PATCH_DIMENSIONS_ERROR",
    ClientStateError: "EZ_WSI_STATE_ERROR",
    pathology.ImageError: "IMAGE_ERROR",
    pathology.PatchOutsideError: "PATCH_OUTSIDE_OF_IMAGE_DIMENSIONS_ERROR",
    pathology.ResizeError: "IMAGE_DIMENSION_ERROR",
    pathology.DownsamplingError: "DICOM_IMAGE_DOWNSAMPLING_TOO_LARGE_ERROR",
    pathology.ProfileError: "INVALID_ICC_PROFILE_TRANSFORM_ERROR",
    pathology.ObjectPathError: "GCS_IMAGE_PATH_FORMAT_ERROR",
    pathology.UnapprovedBucketError: "UNAPPROVED_GCS_BUCKET_ERROR",
    pathology.DownloadError: "HTTP_ERROR",
    pathology.DownloadCredentialsError: "INVALID_CREDENTIALS_ERROR",
    dicom.DicomError: "DICOM_ERROR",
    dicom.SparseTilingError: "DICOM_TILED_FULL_ERROR",
    dicom.InstanceNotFoundError: "LEVEL_NOT_FOUND_ERROR",
    dicom.NotConcatenatedError: "INSTANCES_NOT_CONCATENATED_ERROR",
    dicom.SeriesPathError: "DICOM_PATH_ERROR",
    net.UnapprovedStoreError: "UNAPPROVED_DICOM_STORE_ERROR",
    net.StoreError: "HTTP_ERROR",
    net.StoreCredentialsError: "INVALID_CREDENTIALS_ERROR",
}


def code_of(error: Exception) -> str:
    return next((CODES[kind] for kind in type(error).__mro__ if kind in CODES), INTERNAL)
