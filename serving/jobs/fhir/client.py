"""A FHIR R4 server: reading, searching through pages, and writing without duplicates."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import quote, urlencode, urljoin

import orjson

from pathembed.dicom_io.errors import RefusedError
from pathembed.net.connection import METADATA_LIMIT, Connection, Reply
from pathembed.net.errors import StoreError

Resource = dict[str, Any]

_JSON = "application/fhir+json"
_REFERENCE = re.compile(
    r"(?:(?P<base>https?://.+)/)?(?P<type>[A-Z][A-Za-z]+)/(?P<id>(?!\.+(?:/|$))[A-Za-z0-9.-]{1,64})(?:/_history/.*)?"
)
_MAX_PAGES = 1000
_NO_CLIENT_IDS = (400, 404, 405, 501)


def escaped(value: str) -> str:
    """In a search, these separate values."""
    return re.sub(r"([\\,$|])", r"\\\1", value)


@dataclass(frozen=True)
class FhirServer:
    connection: Connection
    base: str

    def url_of(self, reference: str) -> str | None:
        match = _REFERENCE.fullmatch(reference)
        return f"{match['base'] or self.base}/{match['type']}/{match['id']}" if match else None

    def read(self, reference: str) -> Resource | None:
        try:
            return self._get(url) if (url := self.url_of(reference)) else None
        except StoreError as error:
            if error.status in (404, 410):
                return None
            raise

    def search(self, kind: str, query: Mapping[str, str]) -> Iterator[Resource]:
        url, seen = f"{self.base}/{kind}?{urlencode(query, quote_via=quote)}", set[str]()
        while url:
            if url in seen or len(seen) == _MAX_PAGES:
                raise RefusedError(f"The pages of a search at {self.base} do not end.")
            seen.add(url)
            bundle = self._get(url)
            entries = (entry.get("resource", {}) for entry in bundle.get("entry", ()))
            yield from (each for each in entries if each.get("resourceType") == kind)
            url = next(
                (urljoin(url, link["url"]) for link in bundle.get("link", ()) if link.get("relation") == "next"), ""
            )

    def write(self, kind: str, own_id: str, body: Path | bytes, identifier: str | None) -> str:
        """Gives the resource's id: ours if the server takes it, so that writing it again changes nothing."""
        headers = {"Content-Type": _JSON, "Accept": _JSON, "Prefer": "return=minimal"}
        try:
            self.connection.send("PUT", f"{self.base}/{kind}/{own_id}", headers, body, self._outcome)
            return own_id
        except StoreError as error:
            if error.status not in _NO_CLIENT_IDS:
                raise

        def created_id(reply: Reply) -> str:
            outcome = self._outcome(reply)
            location = reply.headers.get("Location") or reply.headers.get("Content-Location", "")
            match = _REFERENCE.search(location)
            return match["id"] if match else str(outcome.get("id", ""))

        condition = {"If-None-Exist": urlencode({"identifier": identifier})} if identifier else {}
        if not (made := self.connection.send("POST", f"{self.base}/{kind}", headers | condition, body, created_id)):
            raise RefusedError(f"{self.base} did not say where it stored the {kind}.")
        return made

    def _outcome(self, reply: Reply) -> Resource:
        """A sign-in page has status 200 too."""
        body = reply.read(2**31)
        return self._parse(body) if body.strip() else {}

    def _get(self, url: str) -> Resource:
        return self.connection.get(
            url, _JSON, lambda reply: self._parse(reply.read(self.connection.policy.max_metadata_bytes, METADATA_LIMIT))
        )

    def _parse(self, body: bytes) -> Resource:
        try:
            resource = orjson.loads(body.removeprefix(b"\xef\xbb\xbf"))
        except orjson.JSONDecodeError:
            resource = None
        if not isinstance(resource, dict) or "resourceType" not in resource:
            raise RefusedError(f"{self.base} did not answer with FHIR JSON. Check that it is the server's base URL.")
        return resource
