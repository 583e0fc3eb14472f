"""Turns a job's endpoints into connections, with its credentials and within the service's rules."""

import contextlib
from dataclasses import dataclass, replace
from typing import Self

from pathembed.dicom_io.dimse.client import Dimse, Peer
from pathembed.dicom_io.dimse.receiver import StoragePort
from pathembed.dicom_io.web.client import DicomWeb
from pathembed.net.address import Address
from pathembed.net.cancellation import Cancellation
from pathembed.net.connection import Connection
from pathembed.net.session import new_session
from pathembed.serving.jobs.archives.dicomweb import WebArchive
from pathembed.serving.jobs.archives.dimse import DimseArchive
from pathembed.serving.jobs.archives.interface import Archive
from pathembed.serving.jobs.fhir.client import FhirServer
from pathembed.serving.jobs.pipelines.next_application import Application
from pathembed.serving.jobs.queue import Job
from pathembed.serving.jobs.records import Endpoint
from pathembed.serving.jobs.request.allowed_hosts import AllowedHosts
from pathembed.serving.settings import ServeSettings


@dataclass(frozen=True)
class JobEnvironment:
    settings: ServeSettings
    rules: AllowedHosts
    storage_port: StoragePort | None


class Connections(contextlib.ExitStack):
    def __init__(self, job: Job, environment: JobEnvironment, cancellation: Cancellation) -> None:
        super().__init__()
        self.cancellation = cancellation
        self.spool_folder = job.folder / "spool"
        self._environment, self._secrets = environment, job.secrets()

    def __enter__(self) -> Self:
        rules = self._environment.rules
        self._session = self.enter_context(new_session(cancellation=self.cancellation))
        self._reader, self._writer = (
            self.enter_context(contextlib.closing(DicomWeb(each, self.cancellation)))
            for each in (rules.reading, rules.other)
        )
        return self

    def archive(self, endpoint: Endpoint, for_output: bool = False) -> Archive:
        if endpoint.interface == "DICOMweb":
            web = self._writer if for_output else self._reader
            return WebArchive(web, _root(endpoint), self._secrets.get(endpoint.credential))
        settings, peer = self._environment.settings, Peer(endpoint.title, endpoint.host, endpoint.port)
        self._environment.rules.require_allowed(peer)  # the list may have changed since the job was accepted
        dimse = Dimse(settings.ae_title, peer, settings.store_timeout, self.cancellation)
        return DimseArchive(dimse, self._environment.storage_port, self.spool_folder, settings.spool_bytes)

    def fhir(self, endpoint: Endpoint) -> FhirServer:
        return FhirServer(self._connection(endpoint), endpoint.uri)

    def application(self, endpoint: Endpoint, timeout: float | None = None) -> Application:
        return Application(self._connection(endpoint, timeout), endpoint.uri)

    def _connection(self, endpoint: Endpoint, timeout: float | None = None) -> Connection:
        policy = replace(self._environment.rules.other, timeout=timeout or self._environment.rules.other.timeout)
        return Connection(self._session, policy, _root(endpoint), self._secrets.get(endpoint.credential))


def _root(endpoint: Endpoint) -> Address:
    address = Address.parse(endpoint.uri)
    return Address(address.origin, address.path.rstrip("/"))
