"""The image's HEALTHCHECK: exits with 0 if the server in this container is ready. The base image has no curl."""

import http.client
import os
import sys
from collections.abc import Mapping


def port_of(environment: Mapping[str, str]) -> int:
    names = ["PATHEMBED_PORT", "AIP_HTTP_PORT", *(["PORT"] if environment.get("K_SERVICE") else [])]
    stated = (environment.get(name, "").strip() for name in names)
    return int(next(filter(str.isdecimal, stated), 8080))


def main() -> None:
    port = port_of(os.environ)
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=8)  # health is plain HTTP on a TLS port too
    try:
        connection.request("GET", "/health")
        status = connection.getresponse().status
    except (OSError, http.client.HTTPException) as error:
        sys.exit(f"Port {port} did not answer: {error}")
    if status != 200:
        sys.exit(f"/health answered {status}.")


if __name__ == "__main__":
    main()
