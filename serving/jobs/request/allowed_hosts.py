"""Where this service lets a job go."""

import dataclasses
import re
from collections.abc import Mapping
from dataclasses import dataclass

from pathembed.dicom_io.dimse.client import Peer
from pathembed.net.address import HostList
from pathembed.net.forbidden_addresses import require_permitted
from pathembed.net.policy import StorePolicy
from pathembed.serving.settings import ServeSettings, SettingsError, parse_list


@dataclass(frozen=True)
class AllowedHosts:
    reading: StorePolicy  # for DICOMweb inputs
    other: StorePolicy
    known_peers: Mapping[str, Peer]

    @classmethod
    def read(cls, settings: ServeSettings, reading: StorePolicy) -> AllowedHosts:
        lists = [listed for each in settings.job_hosts or () for listed in parse_list("--job-hosts", each) or ()]
        try:
            hosts = HostList([entry for each in lists for entry in each.split(",")]) if settings.job_hosts else None
        except ValueError as error:
            raise SettingsError(f"In --job-hosts, {error}.") from error
        peers = {}
        for entry in settings.known_ae or ():
            if not (match := re.fullmatch(r"\s*(.{1,16}?)\s*=\s*\[?([\w.:-]+)\]?:([0-9]{1,5})\s*", entry)):
                raise SettingsError(f"--known-ae is {entry!r}. Write TITLE=HOST:PORT.")
            peers[match[1]] = Peer(match[1], match[2], int(match[3]))
        reading = dataclasses.replace(reading, hosts=hosts)
        return cls(reading, dataclasses.replace(reading, approved=None), peers)

    def require_allowed(self, peer: Peer) -> None:
        require_permitted(peer.host)
        if self.other.hosts and peer != self.known_peers.get(peer.title):
            self.other.hosts.require(peer.host, peer.port)
