"""Other sites' pages, DNS rebinding, programs behind a proxy, and CORS."""

import json

import pytest
import requests
from werkzeug import Response

from pathembed.serving.settings import ServeSettings
from tests.support.chromium import chromium
from tests.support.jobs import by_accession, job, web
from tests.support.loopback import Loopback
from tests.support.processes import eventually, pathembed, serve

ELSEWHERE, VIEWER = "http://elsewhere.example", "https://viewer.example"
BROWSER = {"User-Agent": "Mozilla/5.0", "Accept-Language": "en"}
LOGIN = {"Authorization": "Bearer secret"}
_FETCH = """
const [url, options, done] = arguments;
fetch(url, options).then((reply) => done([reply.status, reply.headers.get("X-Request-Id")]), () => done(["blocked"]));
"""


def call(server, headers, method="GET", path="/results/studies"):
    return requests.request(method, server.url + path, headers=headers, timeout=60)


@pytest.fixture(scope="module")
def site():
    with Loopback(lambda request: Response("<title>A site</title>", mimetype="text/html")) as running:
        yield running


@pytest.fixture(scope="module")
def named(model_flags, site):
    flags = ["--public-url", "https://Embed.Example:443/pathembed", "--allow-host", "other.example:8443"]
    flags += ["--allow-host", "*.lab.example", "--allow-origin", "HTTPS://Viewer.example:443/"]
    with serve(*model_flags, *flags, "--allow-origin", site.url, PATHEMBED_TOKEN="secret") as running:
        yield running


@pytest.mark.parametrize(
    "headers",
    [
        *({"Origin": each} for each in (ELSEWHERE, "null", "", "http://127.0.0.1:1", "http://localhost", "http://[")),
        {"Origin": "http://localhost.elsewhere.example", "Host": "localhost"},
        {"Origin": ELSEWHERE, "X-Forwarded-Host": "elsewhere.example"},
        {"Origin": "null", "Sec-Fetch-Site": "same-origin"},
        {"Origin": "https://localhost", "Host": "localhost", "Sec-Fetch-Site": "cross-site"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
    ids=str,
)
def test_another_sites_page_is_refused_and_told_the_flag(server, headers):
    reply = call(server, headers, "POST", "/inference")
    assert reply.status_code == 403 and "--allow-origin" in reply.json()["detail"]
    assert "Access-Control-Allow-Origin" not in reply.headers
    assert call(server, headers, "POST", "/predict").json()["error"]["code"] == "PERMISSION_DENIED"


@pytest.mark.parametrize("host", ["elsewhere.example:8080", "127.0.0.1.elsewhere.example", "notlocalhost", "a$b"])
@pytest.mark.parametrize(
    "headers",
    [
        BROWSER,
        {"User-Agent": "node", "Accept-Language": "*"},
        {"User-Agent": "curl/8", "Accept-Language": ""},
        {"User-Agent": "Mozilla/5.0 (X11) Gecko/20100101 Firefox/140.0"},
        {"Sec-Fetch-Mode": "cors", "Sec-Fetch-Site": "same-origin"},
    ],
    ids=str,
)
def test_a_browser_is_refused_under_a_foreign_name_however_its_page_disguises_it(server, host, headers):
    reply = call(server, {"Host": host, **headers})
    assert reply.status_code == 403 and "--allow-host" in reply.text and "--public-url" in reply.text


@pytest.mark.parametrize(
    "headers",
    [
        {"User-Agent": "node", "Accept-Language": "*", "Sec-Fetch-Mode": "cors"},
        {"User-Agent": "Java/17.0.15", "Accept": "text/html, image/gif, image/jpeg, */*; q=0.2"},
        {"User-Agent": "Mozilla/5.0 (Windows NT; Windows NT 10.0; en-US) WindowsPowerShell/5.1.19041.1"},
        {"User-Agent": "Mozilla/4.0 (compatible; Win32; WinHttp.WinHttpRequest.5)"},
    ],
    ids=str,
)
def test_programs_behind_a_proxy_need_no_flag(server, headers):
    assert call(server, {"Host": "embed.example", **headers}).ok


@pytest.mark.parametrize("host", ["localhost:9000", "LOCALHOST.", "app.localhost", "[::1]:9000", "127.0.0.2"])
def test_the_own_page_works_through_a_tunnel(server, host):
    assert call(server, {"Host": host, "Origin": f"http://{host}", **BROWSER}).ok


def test_the_own_page_works_behind_a_proxy_that_rewrites_host(server):
    assert call(server, {"Origin": "https://embed.example", "Sec-Fetch-Site": "same-origin", **BROWSER}).ok


def test_a_link_from_another_site_and_health_are_answered(server):
    assert call(server, {"Sec-Fetch-Site": "cross-site", "Sec-Fetch-Mode": "navigate", **BROWSER}, path="/").ok
    with requests.Session() as session:  # on a used connection, the worker answers health
        for path, status in (("/metrics", 403), ("/health", 200)):
            reply = session.get(server.url + path, headers={"Host": "embed.example", **BROWSER}, timeout=60)
            assert reply.status_code == status


@pytest.mark.parametrize(
    ("host", "origin", "status"),
    [
        ("embed.example", "https://embed.example", 204),
        ("127.0.0.1", "https://embed.example", 204),
        ("other.example", "https://other.example:8443", 204),
        ("a.lab.example", "https://a.lab.example", 204),
        ("embed.example", "https://embed.example:8443", 403),
        ("a.lab.example", "https://b.lab.example", 403),
        ("alab.example", "https://alab.example", 403),
        ("viewer.example", VIEWER, 403),
    ],
)
def test_flags_name_the_services_other_addresses(named, host, origin, status):
    assert call(named, {"Host": host, "Origin": origin, **BROWSER, **LOGIN}).status_code == status


def test_a_preflight_needs_no_token_and_only_a_named_origin_gets_one(named):
    asking = {"Access-Control-Request-Method": "DELETE", "Access-Control-Request-Headers": "authorization,range"}
    reply = call(named, {"Origin": VIEWER, "Access-Control-Request-Private-Network": "true", **asking}, "OPTIONS")
    assert (reply.status_code, reply.headers["Access-Control-Allow-Origin"]) == (204, VIEWER)
    assert reply.headers["Access-Control-Allow-Headers"] == "authorization, range"
    assert reply.headers["Access-Control-Allow-Private-Network"] == "true"
    assert "DELETE" in reply.headers["Access-Control-Allow-Methods"]
    for origin in (ELSEWHERE, "http://viewer.example", f"{VIEWER}.elsewhere.example", "null"):
        refusal = call(named, {"Origin": origin, **asking}, "OPTIONS")
        assert refusal.status_code == 403 and "Access-Control-Allow-Origin" not in refusal.headers


def test_a_named_origin_can_read_errors_too(named):
    for login, path, status in (({}, "/results/studies", 401), (LOGIN, "/results/studies?x=", 400), (LOGIN, "/x", 404)):
        reply = call(named, {"Origin": VIEWER, **login}, path=path)
        assert (reply.status_code, reply.headers["Access-Control-Allow-Origin"]) == (status, VIEWER)
        assert "Warning" in reply.headers["Access-Control-Expose-Headers"]
    assert "Origin" in call(named, LOGIN).headers["Vary"]


def test_the_flags_values_are_put_as_browsers_send_them():
    settings = ServeSettings(allow_origin=["HTTP://Bücher.example:80/", "http://[0:0::1]:3000"], allow_host=["*.Lab."])
    assert settings.allow_origin == ["http://xn--bcher-kva.example", "http://[::1]:3000"]
    assert settings.allow_host == ["*.lab"]


@pytest.mark.parametrize(
    ("flag", "value", "words"),
    [
        ("--allow-origin", "*", "would let in sites"),
        ("--allow-origin", "null", "would let in sites"),
        ("--allow-origin", "viewer.example", "is not an origin"),
        ("--allow-origin", f"{VIEWER}/ohif", "is not an origin"),
        ("--allow-host", "https://embed.example", "is not a host name"),
        ("--allow-host", "embed.example:99999", "is not a host name"),
    ],
)
def test_a_value_that_could_never_match_stops_the_start(flag, value, words):
    done = pathembed("serve", flag, value)
    assert done.returncode == 1 and done.stderr.startswith(f"pathembed: {flag}: {value!r} {words}")


def test_chromium_reads_results_only_from_a_named_origin(server, named, site):
    request = job(by_accession("A-1"), web(f"{site.url}/dicom-web"))
    with chromium("rebound.test") as browser:

        def fetch(url, **options):
            return browser.execute_async_script(_FETCH, url, options)

        browser.get(site.url)
        assert fetch(f"{server.url}/results/studies") == ["blocked"]
        refused = server.metric("requests_total", status="403")
        fetch(f"{server.url}/inference", method="POST", mode="no-cors", body=json.dumps(request))
        eventually(lambda: server.metric("requests_total", status="403") > refused)
        assert call(server, {}, path=f"/inference/status/{request['transactionID']}").status_code == 404

        status, request_id = fetch(f"{named.url}/results/studies", headers=LOGIN)
        assert status == 204 and request_id
        assert fetch(f"{named.url}/results/studies")[0] == 401

        browser.get(server.url.replace("127.0.0.1", "rebound.test"))
        assert "--allow-host rebound.test" in browser.page_source
        disguise = {"User-Agent": "node", "Accept-Language": "", "Sec-Fetch-Mode": "cors"}
        assert fetch("/results/studies", headers=disguise, referrerPolicy="no-referrer")[0] == 403
