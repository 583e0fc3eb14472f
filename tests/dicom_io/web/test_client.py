"""Stores' habits and faults, and where a caller's token may go."""

import contextlib
import json
import socket
import threading

import numpy as np
import pytest
from werkzeug import Response

from pathembed.dicom_io.errors import DicomError, SeriesPathError
from pathembed.dicom_io.web.multipart import split_parts
from pathembed.dicom_io.web.paths import DicomPath
from pathembed.net.address import Address, is_approved
from pathembed.net.errors import StoreCredentialsError, StoreError, UnapprovedStoreError
from tests.support.archive import Archive, multipart
from tests.support.dicom import PLAIN_SRGB, TISSUE, WIDE_GAMUT, as_jpeg, dataset, difference, slide
from tests.support.reading import opened, read_back, whole


def on_frames(archive, change):
    """Lets `change` make the reply from the frames that the store would have sent."""

    def intercept(request):
        if "/frames/" in request.path:
            reply = archive.answer(request)
            return change([part.data for part in split_parts(reply.data, reply.content_type)])
        return None

    archive.intercept = intercept


def test_many_frames_come_in_ascending_lists_over_kept_connections(archive):
    assert np.array_equal(read_back(archive, slide(tile=(20, 20))), TISSUE)
    assert [number for each in archive.frame_lists for number in each] == list(range(1, 35 * 26 + 1))
    assert max(map(len, archive.frame_lists)) == 100
    assert archive.connections == 1


@pytest.mark.parametrize("status", [429, 500, 503])
def test_passing_faults_are_retried(archive, status):
    archive.intercept = lambda _: Response(status=status) if len(archive.requests) % 2 else None
    assert np.array_equal(read_back(archive, slide()), TISSUE)


def test_retries_end(archive):
    archive.intercept = lambda _: Response(status=503)
    with pytest.raises(StoreError, match="HTTP 503"):
        read_back(archive, slide())
    assert len(archive.requests) == 4


def test_a_silent_store_times_out(archive):
    archive.intercept = lambda _: archive.stopping.wait() and Response()
    with pytest.raises(StoreError, match="--store-timeout"):
        read_back(archive, slide(), timeout=0.2)


def test_a_dripping_store_times_out(archive):
    def drip():
        while not archive.stopping.wait(0.02):
            yield b" "

    archive.intercept = lambda _: Response(drip())
    with pytest.raises(StoreError, match="--store-timeout"):
        read_back(archive, slide(), timeout=0.2)


def test_a_store_that_drips_its_headers_times_out():
    def drip():
        with listener.accept()[0] as connection, contextlib.suppress(OSError):
            connection.sendall(b"HTTP/1.1 200 OK\r\nServer: ")
            while not done.wait(0.02):
                connection.sendall(b"x")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        done, url = threading.Event(), f"http://127.0.0.1:{listener.getsockname()[1]}/studies/1/series/2"
        (store := threading.Thread(target=drip)).start()
        with pytest.raises(StoreError, match="--store-timeout"), opened(url, slide(), timeout=0.2):
            pass
        done.set()
        store.join()


def test_tls_needs_a_trusted_certificate(tmp_path, monkeypatch):
    store = Archive()
    certificate = store.secure(tmp_path)
    with store:
        with pytest.raises(StoreError, match="REQUESTS_CA_BUNDLE"):
            read_back(store, slide())
        monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(certificate))
        assert np.array_equal(read_back(store, slide()), TISSUE)


def test_a_dropped_frame_is_noticed(archive):
    on_frames(archive, lambda frames: multipart(frames[1:], status=206))
    with pytest.raises(StoreError, match=r"sent 15 frames .* asked for 16"):
        read_back(archive, slide())


def test_a_reply_cut_off_inside_its_last_frame_is_noticed(archive):
    on_frames(
        archive, lambda frames: Response((whole := multipart(frames)).data[:-500], content_type=whole.content_type)
    )
    with pytest.raises(StoreError, match="cut off"):
        read_back(archive, slide())


def test_frames_that_name_themselves_may_come_in_any_order(archive):
    def backwards(frames):
        parts = [b"--b\r\nContent-Location: /x/frames/%d\r\n\r\n%s\r\n" % each for each in enumerate(frames, 1)]
        return Response(b"".join(parts[::-1]) + b"--b--", content_type="multipart/related; boundary=b")

    on_frames(archive, backwards)
    assert np.array_equal(read_back(archive, slide()), TISSUE)


def test_fragments_sent_as_parts_are_joined(archive):
    on_frames(archive, lambda frames: multipart([half for f in frames for half in (f[:2000], f[2000:])], "image/jpeg"))
    instance = slide(TISSUE, as_jpeg)
    with opened(archive.add(instance), instance) as source:
        assert difference(whole(source), TISSUE) < 2
        assert source.met_fragments


def test_one_frame_without_multipart(archive):
    on_frames(archive, lambda frames: Response(frames[0], mimetype="image/jpeg"))
    assert difference(read_back(archive, slide(TISSUE, as_jpeg, tile=(700, 520))), TISSUE) < 2


@pytest.mark.parametrize("newline", [b"\r\n", b"\n"])
def test_multipart_content_is_kept_exactly(newline):
    contents = [b"\r\n--edgeless\r\n", b"", b"\n\n\r"]
    parts = [newline.join([b"--edge", b"Content-Type: image/jpeg", b"", each, b""]) for each in contents]
    body = b"preamble" + newline + b"".join(parts) + b"--edge--" + newline
    assert [part.data for part in split_parts(body, 'Multipart/Related; boundary="edge"')] == contents


@pytest.mark.parametrize("body", ["<html>Sign in</html>", '{"Name": "Orthanc"}', "[1]"])
def test_a_page_in_place_of_metadata(archive, body):
    archive.intercept = lambda _: Response(body)
    with pytest.raises(StoreError, match="DICOM JSON"):
        read_back(archive, slide())


def with_attribute(archive, instance, tag, attribute):
    body = json.dumps([archive.document(instance) | {tag: attribute}])
    archive.intercept = lambda request: Response(body) if request.path.endswith("/metadata") else None
    return instance


def test_a_bad_value_that_nothing_needs_is_harmless(archive):
    instance = with_attribute(archive, slide(), "00101030", {"vr": "DS", "Value": ["heavy"]})
    assert np.array_equal(read_back(archive, instance), TISSUE)


def test_a_bad_value_that_pixels_depend_on_is_refused(archive):
    with pytest.raises(DicomError, match="PlanarConfiguration"):
        read_back(archive, with_attribute(archive, slide(), "00280006", {"vr": "US", "Value": ["yes"]}))


@pytest.mark.parametrize("profile_as", ["inline", "link", "omitted"])
def test_the_profile_is_found_wherever_the_store_puts_it(archive, profile_as):
    archive.profile_as, instance = profile_as, slide()
    with opened(archive.add(instance, slide(beside=instance, profile=PLAIN_SRGB)), instance) as source:
        assert source.profile() == WIDE_GAMUT


def test_the_profile_of_a_photograph_is_at_the_top_level(orthanc):
    instance = slide(OpticalPathSequence=None, ICCProfile=WIDE_GAMUT)
    with opened(orthanc.add(instance), instance) as source:
        assert source.profile() == WIDE_GAMUT


def test_a_level_without_a_profile_takes_its_pyramids(archive):
    instance = slide(profile=None)
    with opened(archive.add(instance, slide(beside=instance)), instance) as source:
        assert source.profile() == WIDE_GAMUT
    url = archive.add(slide(beside=instance, profile=PLAIN_SRGB))
    with opened(url, instance) as source, pytest.raises(DicomError, match="disagree"):
        source.profile()


def test_a_labels_profile_is_not_taken_for_the_pyramids(archive):
    instance = slide(profile=None)
    label = slide(beside=instance, ImageType=["ORIGINAL", "PRIMARY", "LABEL", "NONE"])
    with opened(archive.add(instance, label), instance) as source:
        assert source.profile() is None


def test_a_header_cut_short_is_not_taken_for_one_without_a_profile(archive):
    archive.profile_as, instance = "omitted", slide(OpticalPathSequence=[dataset(ICCProfile=WIDE_GAMUT)])
    with opened(archive.add(instance), instance) as source:
        archive.intercept = lambda r: Response((w := archive.answer(r)).data[:900], content_type=w.content_type)
        with pytest.raises(DicomError, match="copy of the instance"):
            source.profile()


def test_a_link_to_another_origin_is_not_followed(archive):
    with Archive() as other:
        archive.profile_as, instance = other.url, slide()
        with opened(archive.add(instance), instance, token="secret") as source:
            assert source.profile() == WIDE_GAMUT
        assert not other.requests


def test_a_redirect_is_followed_without_the_token_or_cookies(archive):
    with Archive() as other:
        instance = slide()
        other.add(instance)
        archive.intercept = lambda r: Response(
            status=307, headers={"Location": other.url + r.path, "Set-Cookie": "a=b"}
        )
        assert np.array_equal(read_back(archive, instance, token="secret"), TISSUE)
        assert {each.headers.get("Authorization") for each in archive.requests} == {"Bearer secret"}
        assert not any(each.headers.get(name) for each in other.requests for name in ("Authorization", "Cookie"))


def test_the_allow_list_binds_redirects(archive):
    archive.intercept = lambda request: Response(status=302, headers={"Location": "/admin"})
    with pytest.raises(UnapprovedStoreError):
        read_back(archive, slide(), approved=[Address.parse(f"{archive.url}/web")])
    assert len(archive.requests) == 1


def test_the_operators_netrc_is_not_lent_to_callers(archive, tmp_path, monkeypatch):
    (tmp_path / "netrc").write_text("default login operator password hunter2\n")
    monkeypatch.setenv("NETRC", str(tmp_path / "netrc"))
    read_back(archive, slide())
    assert {each.headers.get("Authorization") for each in archive.requests} == {None}


def test_a_password_in_the_url_is_sent_and_never_shown(archive):
    archive.token, instance = "other", slide()
    url = archive.add(instance).replace("//", "//lab:p%40ss@")
    with pytest.raises(StoreCredentialsError) as refusal, opened(url, instance):
        pass
    assert archive.requests[0].authorization.password == "p@ss"
    assert "lab" not in str(refusal.value)


@pytest.mark.parametrize(
    ("url", "approved"),
    [
        ("https://pacs.example/web/studies/1", True),
        ("HTTPS://PACS.example:443/web/a/../studies/1", True),
        ("https://pacs.example/%77eb/studies/1", True),
        ("https://pacs.example/web-2/studies/1", False),
        ("https://pacs.example/web/../admin", False),
        ("http://pacs.example/web/studies/1", False),
        ("https://pacs.example:8443/web/studies/1", False),
        ("https://pacs.example.other.example/web/studies/1", False),
        ("https://pacs.example@other.example/web/studies/1", False),
    ],
)
def test_allow_lists_match_whole_segments(url, approved):
    assert is_approved(Address.parse(url), [Address.parse("https://pacs.example/web/")]) == approved


@pytest.mark.parametrize(
    "url",
    [
        "pacs.example/studies/1/series/2",
        "file:///studies/1/series/2",
        "https://pacs.example/web/%2e%2e%2fx/studies/1/series/2",
        "https://pacs.example/web/..;/studies/1/series/2",
        "https://pacs.example\\@other.example/studies/1/series/2",
        "https://pacs.example/studies/1/series/2?x=1",
        "https://pacs.example/studies/1/series/2/instances/3",
        "https://pacs.example:port/studies/1/series/2",
    ],
)
def test_urls_that_are_not_a_series(url):
    with pytest.raises(SeriesPathError):
        DicomPath.parse(url)
