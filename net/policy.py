"""Which stores may be reached, and the limits on their replies."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from pathembed.net.address import Address, HostList, is_approved
from pathembed.net.errors import UnapprovedStoreError
from pathembed.net.forbidden_addresses import require_permitted


@dataclass(frozen=True)
class StorePolicy:
    timeout: float = 30.0  # seconds for one whole reply
    approved: Sequence[Address] | None = None
    hosts: HostList | None = None
    max_metadata_bytes: int = 256_000_000
    max_frame_bytes: int = 400_000_000
    max_frame_pixels: int = 100_000_000
    retry_seconds: float = 0  # for which an outage is waited out, beyond a few quick tries

    def require_allowed(self, address: Address) -> None:
        require_permitted(address.host_and_port[0])
        if self.hosts:
            self.hosts.require(*address.host_and_port)
        if not is_approved(address, self.approved):
            raise UnapprovedStoreError(
                f"{shown_address(address)} is not in this service's APPROVED_DICOM_STORE_SOURCE_LIST. "
                "Use an approved store, or ask the operator to add it."
            )


def shown_address(address: Address) -> str:
    """For a message: without a long list of frames, or the id of a FHIR Patient."""
    return re.sub(r"(/frames/\d+,|/Patient/).*", r"\1...", str(address))
