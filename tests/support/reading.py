"""The product's DICOMweb reader, without the server around it."""

import contextlib

from pathembed.dicom_io.level import level_of
from pathembed.dicom_io.web.client import DicomWeb
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.net.credentials import bearer
from pathembed.net.policy import StorePolicy
from pathembed.pathology.source import Window
from pathembed.pathology.sources.dicom.source import DicomSource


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
