import pytest
from werkzeug import Response

from pathembed.pathology.errors import DownloadCredentialsError, DownloadError, ImageError, ObjectPathError
from pathembed.pathology.storage.gcs_for_predict import CloudStorage
from pathembed.pathology.storage.gcs_uri import ObjectPath
from tests.support.loopback import Loopback


def download(monkeypatch, url, uri, authorization=None, max_bytes=1000):
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", url)
    storage = CloudStorage(None, 10, max_bytes)
    try:
        return storage.download(ObjectPath.parse(uri), authorization, lambda size: None)
    finally:
        storage.close()


@pytest.mark.parametrize("name", ["a.png", "cases/Größe 1.png", "what?#&.png", "100%25.png"])
def test_object_names_stay_names(monkeypatch, bucket, name):
    assert download(monkeypatch, bucket.url, bucket.put(name, name.encode())) == name.encode()


def test_only_the_callers_token_is_sent(monkeypatch):
    def answer(request):
        return Response(b"pixels", 200 if request.headers.get("Authorization") == "Bearer good" else 403)

    with Loopback(answer) as server:
        assert download(monkeypatch, server.url, "gs://private/a.png", "Bearer good") == b"pixels"
        with pytest.raises(DownloadCredentialsError, match="needs a token"):
            download(monkeypatch, server.url, "gs://private/a.png")
        assert [each.headers.get("Authorization") for each in server.requests] == ["Bearer good", None]


def test_a_missing_object(monkeypatch, bucket):
    with pytest.raises(DownloadError, match="HTTP 404"):
        download(monkeypatch, bucket.url, "gs://slides/absent.png")


def test_an_object_over_the_limit(monkeypatch, bucket):
    assert len(download(monkeypatch, bucket.url, bucket.put("fits", bytes(1000)))) == 1000
    with pytest.raises(ImageError, match="limit of 1,000"):
        download(monkeypatch, bucket.url, bucket.put("large", bytes(1001)))


@pytest.mark.parametrize("uri", ["gs:///a.png", "gs://a b/c", "s3://bucket/a", "/tmp/a.png", "gs://../a", "gs://b/.."])
def test_uris_that_name_no_object(uri):
    with pytest.raises(ObjectPathError):
        ObjectPath.parse(uri)


@pytest.mark.parametrize(
    ("uri", "within"),
    [
        ("gs://lab/open/a", True),
        ("gs://lab/open-2/a", False),
        ("gs://lab/open/../b", False),
        ("gs://lab2/open/a", False),
    ],
)
def test_allow_lists_match_whole_segments(uri, within):
    assert ObjectPath.parse(uri).is_within(ObjectPath.parse("gs://lab/open")) == within
