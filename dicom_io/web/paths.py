"""The URL of a study or a series."""

import re
from dataclasses import dataclass

from pathembed.dicom_io.errors import SeriesPathError
from pathembed.dicom_io.uids import UID_PATTERN
from pathembed.net.address import Address

_DICOM_PATH = re.compile(rf"(?P<root>.*)/studies/(?P<study>{UID_PATTERN})(?:/series/(?P<series>{UID_PATTERN}))?/*")


@dataclass(frozen=True)
class DicomPath:
    """A study, or a series in it, in a DICOMweb store."""

    root: Address
    study: str
    series: str | None = None

    @classmethod
    def parse(cls, url: str) -> DicomPath:
        form = "Write it as https://HOST/PATH/studies/STUDY-UID/series/SERIES-UID."
        try:
            address = Address.parse(url)
        except ValueError as error:
            raise SeriesPathError(f"The DICOMweb URL cannot be used: {error}. {form}") from error
        match = _DICOM_PATH.fullmatch(address.path)
        if not match or address.query:
            raise SeriesPathError(f"The URL {address} does not end with a series, or has a query. {form}")
        root = Address(address.origin, match["root"].rstrip("/"), userinfo=address.userinfo)
        return cls(root, match["study"], match["series"])

    def __str__(self) -> str:
        return f"{self.root}/studies/{self.study}" + (f"/series/{self.series}" if self.series else "")
