"""The state that routes share: the encoder, once it has loaded, and the means of reaching stores."""

from dataclasses import dataclass, field

from dicom_io.address import Address
from dicom_io.cache import Cache
from dicom_io.http import StorePolicy
from dicom_io.web import DicomWeb
from model.encoder import Encoder
from pathology.cloud_storage import CloudStorage, ObjectPath
from pathology.dicom_source import tile_cache
from pathology.errors import ObjectPathError
from serving.settings import Platform, ServeSettings, SettingsError


@dataclass
class Service:
    settings: ServeSettings
    platform: Platform
    dicom_web: DicomWeb
    cloud_storage: CloudStorage
    tiles: Cache = field(default_factory=tile_cache)
    encoder: Encoder | None = None

    @classmethod
    def create(cls, settings: ServeSettings, platform: Platform) -> "Service":
        stores, buckets = platform.approved_stores, platform.approved_buckets
        policy = StorePolicy(
            timeout=settings.store_timeout,
            approved=None if stores is None else [_store(each) for each in stores],
            max_frame_pixels=settings.max_image_pixels,
        )
        approved = None if buckets is None else [_bucket(each) for each in buckets]
        storage = CloudStorage(approved, settings.store_timeout, settings.max_body_bytes)
        return cls(settings, platform, DicomWeb(policy), storage)


def _store(entry: str) -> Address:
    try:
        return Address.parse(entry)
    except ValueError as error:
        raise SettingsError(f"APPROVED_DICOM_STORE_SOURCE_LIST has {entry!r}, which is not a URL: {error}.") from error


def _bucket(entry: str) -> ObjectPath:
    try:
        return ObjectPath.parse(entry if "://" in entry else f"gs://{entry.strip()}")
    except ObjectPathError as error:
        raise SettingsError(f"In APPROVED_GCS_SOURCE_LIST: {error}") from error
