"""What Cloud Run says through PORT and K_SERVICE."""

import re

import pytest

from pathembed.serving.cloud_platforms import Platform
from pathembed.serving.settings import ServeSettings, SettingsError
from tests.support.processes import pathembed

CLOUD_RUN = {"K_SERVICE": "pathembed", "PORT": "9001"}


@pytest.mark.parametrize(
    ("environment", "flags", "address"),
    [
        (CLOUD_RUN, {}, ("0.0.0.0", 9001)),
        (CLOUD_RUN, {"host": "127.0.0.1", "port": 9002}, ("127.0.0.1", 9002)),
        (CLOUD_RUN | {"AIP_HTTP_PORT": "9003"}, {}, ("0.0.0.0", 9003)),
        ({"K_SERVICE": "pathembed"}, {}, ("0.0.0.0", 8080)),
        ({"PORT": "9001"}, {}, ("127.0.0.1", 8080)),
        ({"PORT": "another program's"}, {}, ("127.0.0.1", 8080)),
    ],
)
def test_port_counts_only_on_cloud_run_and_last(environment, flags, address):
    assert Platform.read(environment).address(ServeSettings(**flags)) == address


def test_a_port_that_is_no_number_is_named():
    with pytest.raises(SettingsError, match=r"^PORT is 'http'"):
        Platform.read(CLOUD_RUN | {"PORT": "http"})


@pytest.mark.parametrize(("service", "seconds"), [("pathembed", "7"), ("", "25")])
def test_draining_ends_before_cloud_run_kills_the_container(service, seconds):
    text = " ".join(pathembed("serve", "--help", K_SERVICE=service).stdout.split())
    assert re.search(r"PATHEMBED_DRAIN_SECONDS; default: (\d+)", text)[1] == seconds
