"""Headless Chromium, which can reach loopback alone."""

import os
import shutil

from selenium import webdriver

from tests.support.processes import need

_QUIET = (
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking"),
    *("--disable-component-update", "--disable-sync", "--no-proxy-server", "--disable-dev-shm-usage"),
)


def chromium(*loopback_names):
    rules = [*(f"MAP {name} 127.0.0.1" for name in loopback_names), "MAP * ~NOTFOUND", "EXCLUDE 127.0.0.1"]
    options = webdriver.ChromeOptions()
    options.binary_location = need(shutil.which("chromium"), "chromium chromium-driver")
    for flag in (*_QUIET, f"--host-resolver-rules={', '.join(rules)}", *["--no-sandbox"] * (os.geteuid() == 0)):
        options.add_argument(flag)
    options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
    service = webdriver.ChromeService(need(shutil.which("chromedriver"), "chromium chromium-driver"))
    return webdriver.Chrome(options, service)
