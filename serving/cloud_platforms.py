"""What Vertex AI, Cloud Run, or the operator of Google's container, says through variables of their own."""

import os
from collections.abc import Mapping
from dataclasses import dataclass

from pathembed.serving.settings import ServeSettings, SettingsError, parse_list

_DEFAULT_PORT = 8080


@dataclass(frozen=True)
class Platform:
    on_vertex: bool = False
    port: int | None = None
    predict_route: str | None = None
    health_route: str | None = None
    approved_buckets: list[str] | None = None
    approved_stores: list[str] | None = None

    @classmethod
    def read(cls, environment: Mapping[str, str] = os.environ) -> Platform:
        port = _port("AIP_HTTP_PORT", environment)
        if not port and environment.get("K_SERVICE"):  # elsewhere PORT may be another program's
            port = _port("PORT", environment) or _DEFAULT_PORT
        return cls(
            on_vertex=bool(environment.get("AIP_MODE")),
            port=port,
            predict_route=_route(environment.get("AIP_PREDICT_ROUTE", "")),
            health_route=_route(environment.get("AIP_HEALTH_ROUTE", "")),
            approved_buckets=parse_list("APPROVED_GCS_SOURCE_LIST", environment.get("APPROVED_GCS_SOURCE_LIST")),
            approved_stores=parse_list(
                "APPROVED_DICOM_STORE_SOURCE_LIST", environment.get("APPROVED_DICOM_STORE_SOURCE_LIST")
            ),
        )

    def address(self, settings: ServeSettings) -> tuple[str, int]:
        return settings.host or ("0.0.0.0" if self.port else "127.0.0.1"), settings.port or self.port or _DEFAULT_PORT


def _port(name: str, environment: Mapping[str, str]) -> int | None:
    text = environment.get(name, "").strip()
    if text and not (text.isdecimal() and 0 < int(text) < 65536):
        raise SettingsError(f"{name} is {text!r}, which is not a port number.")
    return int(text) if text else None


def _route(text: str) -> str | None:
    return f"/{text.strip().lstrip('/')}" if text.strip() else None
