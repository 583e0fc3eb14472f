"""Opens a slide wherever it is, and tells cheaply whether it has changed."""

import contextlib
import copy
import functools
import re
from collections.abc import Iterator
from typing import Self

from pathembed.dicom_io.files import FileSeries
from pathembed.dicom_io.series import Series
from pathembed.dicom_io.web.client import DicomWeb
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.net.cancellation import Cancellation
from pathembed.net.credentials import Authorization, RenewableToken, bearer, token_from_command
from pathembed.net.policy import StorePolicy
from pathembed.pathology.digest import digest
from pathembed.pathology.errors import SlideError
from pathembed.pathology.slides.inputs.reference import Reference
from pathembed.pathology.slides.options import StoreAccess
from pathembed.pathology.sources.choose_reader import contents_of, kind_of
from pathembed.pathology.sources.dicom.slide import dicom_slide
from pathembed.pathology.sources.ome_zarr.metadata import is_zarr, metadata_files
from pathembed.pathology.sources.slide import Contents, Slide
from pathembed.pathology.storage.buckets import BucketPath
from pathembed.pathology.storage.disk import DiskPath
from pathembed.pathology.storage.gcs import GoogleBucket
from pathembed.pathology.storage.gcs_uri import ObjectPath
from pathembed.pathology.storage.http import HttpPath
from pathembed.pathology.storage.paths import SAMPLED_BYTES, StoragePath
from pathembed.pathology.storage.s3 import S3Bucket
from pathembed.pathology.storage.temporary_copies import forget_spools
from pathembed.pathology.storage.zips import forget_indexes
from pathembed.pathology.text_files import read_text

_LEAST_SAMPLED_BYTES = 4096  # of each file


class Opener:
    def __init__(self, access: StoreAccess) -> None:
        self._cancellation = Cancellation()
        self.web = DicomWeb(StorePolicy(timeout=access.timeout, retry_seconds=access.retry_seconds), self._cancellation)
        self.access = access

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cancellation.cancel()  # of reads ahead that still wait for a store
        self.web.close()
        forget_spools()
        forget_indexes()

    @functools.cached_property
    def authorization(self) -> Authorization:
        if command := self.access.token_command:
            return token_from_command(command)
        if file := self.access.token_file:
            return RenewableToken(lambda: read_text(file))
        return bearer(self.access.token)

    def without_token(self) -> Self:
        """Return an opener that shares this one's connections, and sends no token to any store."""
        anonymous = copy.copy(self)
        anonymous.authorization = None
        return anonymous

    def place(self, text: str) -> StoragePath:
        """A path or an address, as a user writes it."""
        scheme, access = text.strip().partition("://")[0].lower(), self.access
        terms = access.timeout, access.retry_seconds, access.requester_pays
        if "://" not in text:
            return DiskPath.named(text)
        if scheme == "gs":
            path = ObjectPath.parse(text)
            return BucketPath(GoogleBucket(path.bucket, *terms), path.name.removesuffix("/"))
        if match := re.fullmatch(r"(?i:s3)://([\w.-]+)(?:/(.*?))?/?", text.strip()):
            return BucketPath(S3Bucket(match[1], *terms), match[2] or "")
        if scheme in ("http", "https"):
            return HttpPath.named(text, self.web.policy)
        raise SlideError("The address is not gs://, s3://, http:// or https:// with a host. Copy the slides to disk.")

    def series(self, reference: Reference) -> Series:
        if reference.kind == "dicomweb":
            return self.web.open(DicomPath.parse(reference.url), self.authorization)
        return FileSeries([each.pinned() for each in reference.files])

    def contents(self, reference: Reference) -> Contents:
        place = reference.companion or reference.files[0]
        return contents_of(place, kind_of(place))

    def fingerprint(self, reference: Reference) -> str:
        """Changes with the content of any of the slide's files, and not when they are moved or copied."""
        if reference.kind == "unusable":
            raise SlideError(reference.problem)
        if reference.kind == "dicomweb":
            return series_fingerprint(self.series(reference), reference.instance_uid)
        part, prints = reference.instance_uid or reference.index or None, sorted(map(_fingerprint, reference.files))
        if isinstance(reference.files[0], BucketPath) and len(prints) == 1 and not part:
            return prints[0]  # as output folders have it stored
        return digest(part, prints)

    @contextlib.contextmanager
    def open(self, reference: Reference, plane: int = 0) -> Iterator[Slide]:
        if reference.kind != "file":
            yield dicom_slide(self.series(reference), reference.instance_uid)
            return
        contents = self.contents(reference)
        if reference.index >= len(contents.scenes):
            raise SlideError(f"{reference.files[0]} changed after it was found. Run again.")
        with contents.scenes[reference.index].open(plane) as slide:
            slide.warnings[:0] = [*_about_scenes(contents, reference), *contents.warnings]
            yield slide


def series_fingerprint(series: Series, instance_uid: str | None = None) -> str:
    return digest(instance_uid, sorted(each.uid for each in series.instances))


def _about_scenes(contents: Contents, reference: Reference) -> list[str]:
    count = sum(each.files[0] == reference.files[0] for each in contents.scenes)
    title = f", {name[:80]}" if (name := contents.scenes[reference.index].title) else ""
    return [f"The file holds {count} scenes, and this is scene {reference.scene}{title}."] * (count > 1)


def _fingerprint(place: StoragePath) -> str:
    if place.is_folder():
        files = list(place.files())
    elif place.is_file():
        return place.fingerprint()
    elif is_zarr(place):
        files = metadata_files(place)
    else:
        raise SlideError(f"{place} is missing, and the slide needs it.")
    share = max(_LEAST_SAMPLED_BYTES, SAMPLED_BYTES // max(1, len(files)))
    return digest(sorted((str(each).removeprefix(str(place)), each.fingerprint(share)) for each in files))
