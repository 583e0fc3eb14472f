"""Turns a job's endpoints into connections, with its credentials and within the service's rules."""

import contextlib
from dataclasses import dataclass, replace
from typing import Self

from dicom_io.address import Address
from dicom_io.cancellation import Cancellation
from dicom_io.dimse import Dimse, Peer
from dicom_io.http import Connection
from dicom_io.session import new_session
from dicom_io.spool import StoragePort
from dicom_io.web import DicomWeb
from serving.jobs.applications import Application
from serving.jobs.archives import Archive, WebArchive
from serving.jobs.dimse_archive import DimseArchive
from serving.jobs.fhir import FhirServer
from serving.jobs.queue import Job
from serving.jobs.records import Endpoint
from serving.jobs.rules import Rules
from serving.settings import ServeSettings


@dataclass(frozen=True)
class Surroundings:
    settings: ServeSettings
    rules: Rules
    storage_port: StoragePort | None


class Links(contextlib.ExitStack):
    def __init__(self, job: Job, surroundings: Surroundings, cancellation: Cancellation) -> None:
        super().__init__()
        self.cancellation = cancellation
        self.spool_folder = job.folder / "spool"
        self._around, self._secrets = surroundings, job.secrets()

    def __enter__(self) -> Self:
        rules = self._around.rules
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
        settings, peer = self._around.settings, Peer(endpoint.title, endpoint.host, endpoint.port)
        self._around.rules.require_allowed(peer)  # the list may have changed since the job was accepted
        dimse = Dimse(settings.ae_title, peer, settings.store_timeout, self.cancellation)
        return DimseArchive(dimse, self._around.storage_port, self.spool_folder, settings.spool_bytes)

    def fhir(self, endpoint: Endpoint) -> FhirServer:
        return FhirServer(self._connection(endpoint), endpoint.uri)

    def application(self, endpoint: Endpoint, timeout: float | None = None) -> Application:
        return Application(self._connection(endpoint, timeout), endpoint.uri)

    def _connection(self, endpoint: Endpoint, timeout: float | None = None) -> Connection:
        policy = replace(self._around.rules.other, timeout=timeout or self._around.rules.other.timeout)
        return Connection(self._session, policy, _root(endpoint), self._secrets.get(endpoint.credential))


def _root(endpoint: Endpoint) -> Address:
    address = Address.parse(endpoint.uri)
    return Address(address.origin, address.path.rstrip("/"))
