"""The product's DICOMweb reader, without the server around it."""

import contextlib

from dicom_io.address import DicomPath
from dicom_io.credentials import bearer
from dicom_io.http import StorePolicy
from dicom_io.level import level_of
from dicom_io.web import DicomWeb
from pathology.source import Window
from pathology.sources.dicom import DicomSource


@contextlib.contextmanager
def opened(url, instance, token=None, **policy):
    with contextlib.closing(DicomWeb(StorePolicy(**policy))) as web:
        series = web.open(DicomPath.parse(url), bearer(token))
        yield DicomSource(series, level_of(series.instances, instance.SOPInstanceUID))


def whole(source):
    (pixels,) = source.read([Window(0, 0, *source.size)])
    return pixels


def read_back(store, instance, **options):
    with opened(store.add(instance), instance, **options) as source:
        return whole(source)
