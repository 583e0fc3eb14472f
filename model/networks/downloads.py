"""Brings a model's files from Cloud Storage or Hugging Face."""

import glob
import logging
import os
import queue
import threading
from pathlib import Path
from typing import Any

from pathembed.model.errors import ModelError
from pathembed.model.networks.needed_files import GRAPH, SAVED_MODEL_FOLDERS, MissingFileError, fetch_needed, needed_in
from pathembed.model.networks.vit.adapter_config import ADAPTER_CONFIG
from pathembed.net.cloud_storage import operators_storage_client

log = logging.getLogger(__name__)

_LONGEST_TIMEOUT_SECONDS = 86_400


def download_from_bucket(location: str, directory: Path) -> None:
    from google.api_core.exceptions import Forbidden, GoogleAPIError, Unauthorized
    from google.auth.exceptions import GoogleAuthError

    bucket, _, folder = location.removeprefix("gs://").partition("/")
    prefix = f"{folder.strip('/')}/".lstrip("/")
    log.info("Downloading the model from %s", location)
    try:
        client = operators_storage_client()
        blobs = {blob.name.removeprefix(prefix): blob for blob in client.list_blobs(bucket, prefix=prefix)}

        def fetch(names: list[str]) -> Path:
            for name in names:
                (directory / name).parent.mkdir(parents=True, exist_ok=True)
                blobs[name].download_to_filename(directory / name)
            return directory

        fetch_needed(location, blobs, fetch)
    except (Forbidden, Unauthorized, GoogleAuthError) as error:
        raise ModelError(
            f"Cloud Storage refused access to {location}. Run `gcloud auth application-default login`, or give "
            "this machine's service account the Storage Object Viewer role on the bucket."
        ) from error
    except (GoogleAPIError, OSError, ValueError) as error:
        raise ModelError(f"The model {location} could not be downloaded: {error}") from error


def download_from_hub(repository: str, revision: str | None) -> Path:
    """The model's snapshot in Hugging Face's cache. If the hub does not list its files, a whole one there is used."""
    import huggingface_hub
    from huggingface_hub import constants
    from huggingface_hub.errors import RevisionNotFoundError

    # Caching proxies are often set up with a timeout of decades, which overflows in the library's connect().
    timeout = constants.HF_HUB_ETAG_TIMEOUT = min(constants.HF_HUB_ETAG_TIMEOUT, _LONGEST_TIMEOUT_SECONDS)
    log.info("Fetching the model %s from Hugging Face", repository)
    try:
        listing = huggingface_hub.HfApi().model_info(repository, revision=revision, timeout=timeout)
    except Exception as error:  # the library's errors have no common base
        if isinstance(error, RevisionNotFoundError) or not (cached := cached_snapshot(repository, revision)):
            raise _hub_error(repository, revision, error) from error
        log.info("Hugging Face did not list its files (%s), so the copy in the cache is used", type(error).__name__)
        return cached

    snapshot = _cache_of(repository) / "snapshots" / str(listing.sha)

    def fetch(names: list[str]) -> Path:  # all from one commit, even if the branch moves meanwhile
        patterns = list(map(glob.escape, names))
        bar = _progress_bar(is_cached=all((snapshot / each).exists() for each in names))
        huggingface_hub.snapshot_download(repository, revision=listing.sha, allow_patterns=patterns, tqdm_class=bar)
        return snapshot

    try:
        files = fetch_needed(f"hf://{repository}", {each.rfilename for each in listing.siblings or ()}, fetch)
        if cached_snapshot(repository, revision) != snapshot:
            # This records the branch's commit, for use offline. Until now an earlier, whole snapshot had that place.
            huggingface_hub.hf_hub_download(repository, files[0], revision=revision)
    except ModelError:
        raise
    except Exception as error:
        raise _hub_error(repository, revision, error) from error
    return snapshot


def hub_problem(repository: str, seconds: float) -> str | None:
    """Return why Hugging Face does not list the repository within `seconds`, or None if it does.

    The request runs in a thread that is then abandoned, because no timeout of the library's covers a DNS lookup.
    """
    from huggingface_hub import HfApi, constants

    if constants.HF_HUB_OFFLINE:
        return "HF_HUB_OFFLINE is set"
    outcome: queue.SimpleQueue[str | None] = queue.SimpleQueue()

    def ask() -> None:
        try:
            HfApi().model_info(repository, timeout=2 * seconds)  # only so that an abandoned thread ends
            outcome.put(None)
        except Exception as error:  # the library's errors have no common base
            outcome.put(str(error).strip().partition("\n")[0] or type(error).__name__)

    threading.Thread(target=ask, name="hub", daemon=True).start()
    try:
        return outcome.get(timeout=seconds)
    except queue.Empty:
        return f"no answer in {seconds:g} s"


def _progress_bar(is_cached: bool) -> Any:
    """The library's own is drawn into logs too, and when there is nothing to fetch."""
    from huggingface_hub.utils.tqdm import tqdm

    class Bar(tqdm):
        def __init__(self, *arguments: Any, **options: Any) -> None:
            options["disable"] = is_cached or None  # None: unless it is on a terminal
            super().__init__(*arguments, **options)  # type: ignore[no-untyped-call]

    return Bar


def cached_snapshot(repository: str, revision: str | None = None) -> Path | None:
    """If Hugging Face's cache has all that the model needs. The network is not used."""
    if not os.path.isdir(_cache_of(repository)):  # noqa: PTH112  (never raises)
        return None
    import huggingface_hub

    # Only the library knows whether these are all there.
    patterns = [GRAPH, ADAPTER_CONFIG, *(f"{folder}/*" for folder in SAVED_MODEL_FOLDERS)]
    try:
        found = huggingface_hub.snapshot_download(
            repository, revision=revision, allow_patterns=patterns, local_files_only=True
        )
        needed_in(Path(found))
    except MissingFileError, OSError, ValueError:
        return None
    except ModelError:
        pass  # it is there but cannot be run, and whoever opens it is told why
    return Path(found)


def _cache_of(repository: str) -> Path:
    from huggingface_hub import constants

    return Path(constants.HF_HUB_CACHE).expanduser().resolve() / f"models--{repository.replace('/', '--')}"


def _hub_error(repository: str, revision: str | None, error: Exception) -> ModelError:
    import huggingface_hub
    from huggingface_hub import errors

    page = f"https://huggingface.co/{repository}"
    cause = error.__cause__ if isinstance(error.__cause__, errors.HfHubHTTPError) else error
    status = cause.response.status_code if isinstance(cause, errors.HfHubHTTPError) else None
    is_begun = os.path.isdir(_cache_of(repository) / "snapshots")  # noqa: PTH112  (never raises)
    if isinstance(cause, errors.GatedRepoError) and not huggingface_hub.get_token():
        problem = f"is gated, and no token was found. Accept its terms at {page}, then set HF_TOKEN."
    elif isinstance(cause, errors.GatedRepoError) and status == 401:
        problem = "is gated, and Hugging Face rejected the token. Set HF_TOKEN to a valid read token."
    elif status == 403 and huggingface_hub.get_token():  # for a fine-grained token, it is no GatedRepoError
        problem = (
            f"was refused with 403. Either the token's account has not accepted its terms: accept them at {page}. "
            "Or the token is fine-grained, and may not read gated repositories: allow that at "
            "https://huggingface.co/settings/tokens, or use a read token."
        )
    elif isinstance(cause, errors.RevisionNotFoundError):
        problem = f"has no revision {revision}. After @, give a branch, a tag or a commit that {page} lists."
    elif isinstance(cause, errors.RepositoryNotFoundError):
        problem = "was not found. Check its name; a private model needs HF_TOKEN."
    elif isinstance(cause, errors.HFValidationError):
        problem = "is no repository's name. Write it as hf://OWNER/NAME, or hf://OWNER/NAME@REVISION."
    elif isinstance(cause, errors.OfflineModeIsEnabled):
        state = "is incomplete in Hugging Face's cache, or there at another revision" if is_begun else "is not cached"
        problem = (
            f"{state}, and HF_HUB_OFFLINE is set. Run once without it, or copy the model here and name its folder."
        )
    else:
        again = "Its download is incomplete: run this again to get the rest. " * is_begun
        problem = f"could not be downloaded ({error}). {again}Without a network, copy it here and name its directory."
    return ModelError(f"The model hf://{repository} {problem}")
