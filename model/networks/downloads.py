"""Brings a model's files from Cloud Storage or Hugging Face."""

import contextlib
import logging
import os
from pathlib import Path
from typing import Any

from pathembed.model.errors import ModelError

log = logging.getLogger(__name__)

_GRAPH = "saved_model.pb"
_FOLDERS = ("variables", "assets")


def operators_storage_client() -> Any:
    """With this machine's own identity, if it has one. Only for what the operator names, never for a caller."""
    from google.auth.exceptions import DefaultCredentialsError
    from google.cloud import storage

    if not os.environ.get("STORAGE_EMULATOR_HOST"):
        with contextlib.suppress(DefaultCredentialsError):
            return storage.Client(project=None)
    return storage.Client.create_anonymous_client()


def download_from_bucket(location: str, directory: Path) -> None:
    from google.api_core.exceptions import Forbidden, GoogleAPIError, Unauthorized
    from google.auth.exceptions import GoogleAuthError

    bucket, _, folder = location.removeprefix("gs://").partition("/")
    prefix = f"{folder.strip('/')}/".lstrip("/")
    log.info("Downloading the model from %s", location)
    try:
        client = operators_storage_client()
        blobs = {blob.name.removeprefix(prefix): blob for blob in client.list_blobs(bucket, prefix=prefix)}
        if _GRAPH not in blobs:
            below = [name for name in blobs if name.endswith(f"/{_GRAPH}")]
            hint = f", which here is gs://{bucket}/{prefix}{below[0].removesuffix(_GRAPH)}" if below else ""
            raise ModelError(f"There is no {_GRAPH} in {location}. Name the folder that holds it{hint}.")
        for name, blob in blobs.items():
            parts = name.split("/")
            if name == _GRAPH or (parts[0] in _FOLDERS and not {"", ".", ".."} & set(parts)):
                (directory / name).parent.mkdir(parents=True, exist_ok=True)
                blob.download_to_filename(directory / name)
    except (Forbidden, Unauthorized, GoogleAuthError) as error:
        raise ModelError(
            f"Cloud Storage refused access to {location}. Run `gcloud auth application-default login`, or give "
            "this machine's service account the Storage Object Viewer role on the bucket."
        ) from error
    except (GoogleAPIError, OSError, ValueError) as error:
        raise ModelError(f"The model {location} could not be downloaded: {error}") from error


def download_from_hub(repository: str, revision: str | None) -> Path:
    import huggingface_hub
    from huggingface_hub.errors import GatedRepoError, HfHubHTTPError, RepositoryNotFoundError

    log.info("Fetching the model %s from Hugging Face", repository)
    patterns = [_GRAPH, *(f"{folder}/*" for folder in _FOLDERS)]
    try:
        return Path(huggingface_hub.snapshot_download(repository, revision=revision, allow_patterns=patterns))
    except Exception as error:  # the library's errors have no common base
        page = f"https://huggingface.co/{repository}"
        cause = error.__cause__ if isinstance(error.__cause__, HfHubHTTPError) else error
        status = cause.response.status_code if isinstance(cause, HfHubHTTPError) else None
        if isinstance(cause, GatedRepoError) and not huggingface_hub.get_token():
            problem = f"is gated, and no token was found. Accept its terms at {page}, then set HF_TOKEN."
        elif isinstance(cause, GatedRepoError) and status == 401:
            problem = "is gated, and Hugging Face rejected the token. Set HF_TOKEN to a valid read token."
        elif status == 403 and huggingface_hub.get_token():  # for a fine-grained token, it is no GatedRepoError
            problem = (
                f"was refused with 403. Either the token's account has not accepted its terms: accept them at {page}. "
                "Or the token is fine-grained, and may not read gated repositories: allow that at "
                "https://huggingface.co/settings/tokens, or use a read token."
            )
        elif isinstance(cause, RepositoryNotFoundError):
            problem = "was not found. Check its name; a private model needs HF_TOKEN."
        else:
            problem = f"could not be downloaded ({error}). Without a network, copy it here and name its directory."
        raise ModelError(f"The model hf://{repository} {problem}") from error
