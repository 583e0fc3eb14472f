"""A gs:// URI, as a user or a caller writes it."""

import re
from dataclasses import dataclass

from pathembed.pathology.errors import ObjectPathError

_URI = re.compile(r"(?i:gs)://(?P<bucket>[a-z0-9](?:[a-z0-9._-]{0,220}[a-z0-9])?)(?:/(?P<name>[^\r\n]*))?")


@dataclass(frozen=True)
class ObjectPath:
    bucket: str
    name: str  # empty for the whole bucket

    @classmethod
    def parse(cls, uri: str) -> ObjectPath:
        match = _URI.fullmatch(uri.strip())
        if not match or not _is_object_name(match["name"] or ""):
            raise ObjectPathError(
                f"{uri.partition('?')[0][:200]!r} is not a Cloud Storage URI. Write gs://BUCKET/OBJECT."
            )
        return cls(match["bucket"], match["name"] or "")

    def is_within(self, other: ObjectPath) -> bool:
        if self.bucket != other.bucket or not other.name:
            return self.bucket == other.bucket
        return f"{self.name}/".startswith(f"{other.name.rstrip('/')}/") and ".." not in self.name.split("/")

    def __str__(self) -> str:
        return f"gs://{self.bucket}/{self.name}"


def _is_object_name(name: str) -> bool:
    try:
        return name not in (".", "..") and len(name.encode()) <= 1024
    except UnicodeEncodeError:
        return False
