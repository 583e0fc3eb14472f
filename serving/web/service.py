"""The state that routes share: the encoder, once it has loaded, the means of reaching stores, and the load."""

from pathlib import Path

import flask
from werkzeug.exceptions import ServiceUnavailable

from pathembed.analysis.search.cohort_search import CohortSearch
from pathembed.dicom_io.web.client import DicomWeb
from pathembed.model.encoder import Encoder
from pathembed.net.address import Address
from pathembed.net.policy import StorePolicy
from pathembed.pathology.errors import ObjectPathError
from pathembed.pathology.sources.dicom.source import tile_cache
from pathembed.pathology.storage.gcs_for_predict import CloudStorage
from pathembed.pathology.storage.gcs_uri import ObjectPath
from pathembed.serving.cloud_platforms import Platform
from pathembed.serving.process.readers import reader_processes
from pathembed.serving.process.slow_clients import SlowClients
from pathembed.serving.settings import ServeSettings, SettingsError
from pathembed.serving.web.admission import Admission
from pathembed.serving.web.authentication import Token
from pathembed.serving.web.health import Health, JobRefusal, State
from pathembed.serving.web.metrics import Metrics
from pathembed.serving.web.request_context import RequestTracker

_UNAVAILABLE: dict[State, str] = {
    "STOPPING": "The service is stopping. Send the request again.",
    "ENGINE_FAILED": "The engine failed, and the service is restarting. Try again when /health answers 200.",
}


class Service:
    def __init__(self, settings: ServeSettings, platform: Platform) -> None:
        self.settings, self.platform, self.token = settings, platform, Token.read(settings)
        stores, buckets = platform.approved_stores, platform.approved_buckets
        policy = StorePolicy(
            timeout=settings.store_timeout,
            approved=None if stores is None else [_store(each) for each in stores],
            max_metadata_bytes=settings.max_metadata_bytes,
            max_frame_bytes=settings.max_frame_bytes,
            max_frame_pixels=settings.max_image_pixels,
        )
        approved = None if buckets is None else [_bucket(each) for each in buckets]
        self.cloud_storage = CloudStorage(approved, settings.store_timeout, settings.max_body_bytes)
        self.dicom_web, self.tiles = DicomWeb(policy), tile_cache()
        self.readers = reader_processes(settings.readers, settings.log_format)
        self.admission, self.clients, self.metrics = Admission(settings), SlowClients(), Metrics()
        self.requests = RequestTracker(settings, self.clients, self.metrics)
        self.features = _features(settings.features) if settings.features else None
        self.encoder: Encoder | None = None
        self.job_refusal: JobRefusal | None = None
        self.has_given_up = False  # on the requests that were unfinished when time to stop ran out
        self._add_gauges()

    @property
    def state(self) -> State:
        if self.encoder and self.encoder.batcher.fault:
            return "ENGINE_FAILED"
        return "STOPPING" if self.requests.is_closed else "READY" if self.encoder else "NOT_READY"

    def health(self) -> Health:
        return self.state, self.job_refusal

    @property
    def url(self) -> str:
        """Where the current request's client reaches this service."""
        return (self.settings.public_url or flask.request.url_root).rstrip("/")

    def ready_encoder(self) -> Encoder:
        if not self.encoder or self.encoder.batcher.fault:
            raise self.unavailable()
        return self.encoder

    def unavailable(self) -> ServiceUnavailable:
        loading = "The model is still loading. Try again when /health answers 200."
        return ServiceUnavailable(_UNAVAILABLE.get(self.state, loading), retry_after=5)

    def _add_gauges(self) -> None:
        gauge, admission = self.metrics.gauge, self.admission
        gauge("ready", "1 if the service can embed.", lambda: self.state == "READY")
        gauge("accepting_jobs", "1 if a job that came now would be taken.", lambda: not self.job_refusal)
        gauge("queue_requests", "Requests accepted and not yet answered.", lambda: admission.requests.used)
        gauge("queue_patches", "Patches that those requests ask for.", lambda: admission.patches.used)
        gauge(
            "engine_queue_patches",
            "Patches that are read and wait for the engine.",
            lambda: self.encoder.batcher.queued if self.encoder else 0,
        )
        gauge(
            "claimed_bytes",
            "How much of --memory-bytes is claimed.",
            lambda: admission.bodies.used + admission.downloads.used + admission.pixels.used,
        )


def _features(places: list[Path]) -> CohortSearch:
    for place in (search := CohortSearch(each.expanduser().absolute() for each in places)).places:
        if not place.exists():
            raise SettingsError(f"--features {place} does not exist. Name an output folder, even an empty one.")
    return search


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
