"""The image's HEALTHCHECK: exits with 0 if the server in this container is ready. The base image has no curl."""

import http.client
import os
import ssl
import sys


def main() -> None:
    port = int(os.environ.get("PATHEMBED_PORT") or os.environ.get("AIP_HTTP_PORT") or 8080)
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=8)
    if os.environ.get("PATHEMBED_TLS_CERT"):
        # The certificate names the service, not loopback, and nothing secret is sent.
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname, context.verify_mode = False, ssl.CERT_NONE
        connection = http.client.HTTPSConnection("127.0.0.1", port, timeout=8, context=context)
    try:
        connection.request("GET", "/health")
        status = connection.getresponse().status
    except (OSError, http.client.HTTPException) as error:
        sys.exit(f"Port {port} did not answer: {error}")
    if status != 200:
        sys.exit(f"/health answered {status}.")


if __name__ == "__main__":
    main()
