"""The habits of CommonTK's host."""

import re
from pathlib import Path
from urllib.parse import unquote, urlsplit

import pytest
import requests

from tests.serving.hosted.test_exchange import DICOM, complete
from tests.serving.hosted.test_states import go
from tests.support.dicom import slide
from tests.support.hosting import envelope, texts, uuids
from tests.support.jobs import read_result
from tests.support.processes import free_port, pathembed
from tests.support.slides import SECTION, assert_cut_from


@pytest.mark.parametrize(
    "words",
    [
        "--hostURL {} --applicationURL {} --host-timeout 0.1",
        "--applicationURL={1} --hostURL={0} --host-timeout=0.1",
        "--host-timeout 0.1 --applicationURL {1} --hostURL {0}",
    ],
)
def test_the_url_flags_need_no_command(words):
    host, own = (f"http://127.0.0.1:{free_port()}" for _ in range(2))
    assert re.search(f"The host at {host}/? is not there", pathembed(*words.format(host, own).split()).stderr)


def test_another_command_does_not_take_the_url_flags():
    assert "No such option" in pathembed("check", "--hostURL", "x").stderr


@pytest.mark.parametrize("path", ["/ApplicationService-20100825", "/"])
def test_a_call_may_come_to_any_path_but_not_from_a_web_page(host, path):
    url, call = host.application_url.replace("/app/Interface", path), envelope("<GetState/>")
    assert "IDLE" in requests.post(url, call, timeout=60).text
    assert requests.post(url, call, headers={"Origin": "http://localhost"}, timeout=60).status_code == 403


@pytest.mark.parametrize("member", ["item", "anyType"])
def test_an_arrays_members_may_have_any_name(host, monkeypatch, member):
    post, names = host.post, rb"(?<=[</])(ObjectDescriptor|Patient|Study|UUID|UID)(?=>)"
    monkeypatch.setattr(host, "post", lambda data: post(re.sub(names, member.encode(), data)))
    complete(host, slide(SECTION))
    assert_cut_from(SECTION, *read_result(*host.take(*host.offered_as(DICOM))))


def test_without_an_output_location_the_results_are_ours_until_idle(host):
    host.output = str
    complete(host, slide(SECTION))
    assert_cut_from(SECTION, *read_result(*host.take(*host.offered_as(DICOM))))
    (uri,) = texts(host.call("GetData", uuids("objects", host.offered_as(DICOM))), "ObjectLocator/URI")
    assert (path := Path(unquote(urlsplit(uri).path))).is_relative_to(host.scratch)
    go(host, "IDLE")
    host.get_state()
    assert not path.exists()
