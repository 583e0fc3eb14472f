"""Google's client for Cloud Storage, which brings both models and slides."""

import contextlib
import os
from typing import Any


def operators_storage_client() -> Any:
    """With this machine's own identity, if it has one. Only for what the operator names, never for a caller."""
    from google.auth.exceptions import DefaultCredentialsError
    from google.cloud import storage

    if not os.environ.get("STORAGE_EMULATOR_HOST"):
        with contextlib.suppress(DefaultCredentialsError):
            return storage.Client(project=None)
    return storage.Client.create_anonymous_client()
