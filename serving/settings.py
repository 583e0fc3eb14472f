"""The settings of `serve` and `hosted`, and the groups that the commands in cli/settings.py share with them.

Each field is also a flag, --like-this, and an environment variable, PATHEMBED_LIKE_THIS.
"""

import json
import os
from collections.abc import Mapping
from dataclasses import fields, replace
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field, ValidationInfo, field_validator
from pydantic_core import PydanticCustomError

from pathembed.model.options import DEFAULT_MODEL, EngineName, ModelOptions, Pooling, Precision, VitChoices
from pathembed.net.policy import StorePolicy
from pathembed.pathology.slides.options import LEAST_IN_MASK, LEAST_TISSUE, SlideOptions, StoreAccess
from pathembed.serving.web.origin_parsing import allowed_host, allowed_origin

# Cloud Run kills a container 10 s after SIGTERM, and requests that are given up must still be told so.
_DRAIN_SECONDS = 7 if os.environ.get("K_SERVICE") else 25


class SettingsError(Exception):
    pass


class Settings(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class ModelSettings(Settings):
    model: str | None = Field(
        None,
        description="A name from `pathembed models`; a SavedModel, timm or transformers folder, gs:// or hf://; "
        "or a fine-tuned checkpoint file. "
        f"Default: AIP_STORAGE_URI, else {DEFAULT_MODEL}, an ImageNet encoder.",
    )
    pooling: Pooling | None = Field(None, description="How a ViT's tokens become one vector. Default: as published.")
    heads: int | None = Field(None, description="A ViT's attention heads, where its folder does not say.")
    mean: str | None = Field(None, description="R,G,B that a ViT's input is centred on, where its folder does not say.")
    std: str | None = Field(None, description="R,G,B that it is then divided by.")
    engine: EngineName = Field(ModelOptions.engine, description="auto takes TensorFlow on a GPU and OpenVINO on a CPU.")
    precision: Precision = Field(
        ModelOptions.precision, description="auto takes half precision where it is fast and faithful, else float32."
    )
    device: str = Field(
        ModelOptions.device, description="auto, cpu, gpu or gpu:N. auto takes every GPU that works, else the CPU."
    )
    calibration: list[Path] | None = Field(
        None, description="For int8: an image like yours, or a folder of them. Repeatable. Default: drawn tissue."
    )
    cache_dir: Path | None = Field(None, description="Where translated models are kept. Default: ~/.cache/pathembed.")
    threads: int | None = Field(
        None, ge=1, le=1024, description="Threads that compute. Default: the cores, or a container's CPU quota."
    )

    def model_options(self, environment: Mapping[str, str] = os.environ) -> ModelOptions:
        model = self.model or environment.get("AIP_STORAGE_URI")
        if not model and environment.get("AIP_MODE"):
            raise SettingsError(
                "No model was given. Upload the model to Vertex AI with its artifact URI, or set PATHEMBED_MODEL "
                f"(to {DEFAULT_MODEL} for the ImageNet encoder)."
            )
        patches = None
        if self.calibration:
            from pathembed.pathology.int8_calibration import read_calibration

            if self.precision != "int8":
                raise SettingsError("--calibration is for int8 alone. Add --precision int8, or leave it out.")
            patches = read_calibration(self.calibration)
        choices = self.engine, self.precision, patches, self.cache_dir, self.threads, self.device
        return ModelOptions(
            model or DEFAULT_MODEL, *choices, vit=VitChoices.parse(self.pooling, self.heads, self.mean, self.std)
        )


class ReaderSettings(Settings):
    readers: int | None = Field(
        None, ge=0, le=64, description="Processes that read patches. Default: one for four cores with a GPU, else none."
    )


class StoreTimeout(Settings):
    store_timeout: float = Field(
        StorePolicy.timeout,
        gt=0,
        le=86_400,
        description="Seconds for one whole reply from a store, or for an upload that has stalled.",
    )


class StoreSettings(StoreTimeout):
    store_token_file: Path | None = Field(
        None,
        description="A file with a bearer token for DICOMweb, read again after a 401. Or set PATHEMBED_STORE_TOKEN.",
    )
    token_command: str | None = Field(
        None, description="A shell command that prints a bearer token for DICOMweb, run again after a 401."
    )
    store_retry_seconds: float = Field(
        StoreAccess.retry_seconds, ge=0, description="How long to wait for a store that is down or over its quota."
    )
    requester_pays: bool = Field(
        False,
        description="Accept the charges of buckets that bill their readers. Cloud Storage needs GOOGLE_CLOUD_PROJECT.",
    )

    def store_access(self, environment: Mapping[str, str] = os.environ) -> StoreAccess:
        file = self.store_token_file and self.store_token_file.expanduser().absolute()
        if file and self.token_command:
            raise SettingsError("--store-token-file and --token-command contradict each other. Give one.")
        return StoreAccess(
            token=environment.get("PATHEMBED_STORE_TOKEN"),
            token_file=file,
            token_command=self.token_command,
            timeout=self.store_timeout,
            retry_seconds=self.store_retry_seconds,
            requester_pays=self.requester_pays,
        )


class GridSettings(Settings):
    mpp: float = Field(SlideOptions.mpp, description="Microns per pixel of the patches.")
    slide_mpp: float | None = Field(None, description="Microns per pixel of level 0, in place of what each slide says.")
    default_mpp: float | None = Field(None, description="Microns per pixel of level 0, for slides that state none.")
    patch_size: int | None = Field(
        None, description="Pixels at --mpp that a patch is cut at, before it is resized. Default: the encoder's input."
    )
    patch_um: float | None = Field(None, description="A patch's exact side in microns, in place of --mpp.")
    overlap: int = Field(SlideOptions.overlap, description="Pixels that neighbouring patches share.")

    def slide_options(self) -> SlideOptions:
        return SlideOptions(
            **self.model_dump(include={each.name for each in fields(SlideOptions)} - {"icc", "mask", "coords"})
        )


class PatchSettings(GridSettings):
    icc: str = Field(SlideOptions.icc, description="Convert colours to SRGB, ADOBERGB, ROMMRGB or DISPLAYP3.")
    all: bool = Field(False, description="Embed every patch, without looking for tissue.")
    min_tissue: float | None = Field(
        None,
        description=f"The share of a patch that must be tissue. Default: {LEAST_TISSUE}, or {LEAST_IN_MASK} of a mask.",
    )
    keep_ink: bool = Field(False, description="Count pen marks as tissue.")

    def slide_options(self) -> SlideOptions:
        from pathembed.pathology.colour import parse_target

        return replace(super().slide_options(), icc=parse_target(self.icc), all_patches=self.all)


class HostedSettings(PatchSettings, ModelSettings):
    host_timeout: float = Field(
        10, gt=0, le=86_400, description="Seconds for which the host's port may be closed before this process ends."
    )


class Limits(StoreTimeout):
    max_body_bytes: int = Field(256_000_000, ge=1, description="Size of a request's body, or of a Cloud Storage image.")
    max_json_depth: int = Field(64, ge=1, le=500, description="Nesting of a body's JSON.")
    max_json_values: int = Field(1_000_000, ge=1, description="Values in a body's JSON.")
    max_instances: int = Field(10_000, ge=1, description="Instances in one request.")
    max_patches: int = Field(4000, ge=1, description="Patches in one request.")
    max_image_pixels: int = Field(
        StorePolicy.max_frame_pixels, ge=1, le=178_000_000, description="Pixels in one image or DICOM frame."
    )
    max_resized_side: int = Field(10_000, ge=1, description="Width or height of an image after resizing.")
    max_request_pixels: int = Field(
        10_000_000_000, ge=1, description="Pixels in a request's images, stored and resized."
    )
    max_source_pixels: int = Field(25_000_000_000, ge=1, description="Pixels in the DICOM frames that a request reads.")
    max_frame_bytes: int = Field(StorePolicy.max_frame_bytes, ge=1, description="Size of one frame from a store.")
    max_metadata_bytes: int = Field(
        StorePolicy.max_metadata_bytes, ge=1, description="Size of a store's metadata, header or search reply."
    )
    request_timeout: float = Field(1800, gt=0, description="Seconds for one request.")
    max_requests: int = Field(128, ge=1, description="Requests in the queue; more get 429.")
    max_queued_patches: int = Field(20_000, ge=1, description="Patches in the queue; more get 429.")
    queue_seconds: float | None = Field(
        None, gt=0, description="A request that would wait longer for the encoder gets 429. Default: no limit."
    )
    memory_bytes: int = Field(2_000_000_000, ge=1, description="Memory for all requests' bodies, downloads and pixels.")

    @property
    def client_patience(self) -> float:
        """Seconds for a request's head, and for each piece of a body in either direction."""
        return min(30, self.request_timeout)


class ServeSettings(ReaderSettings, Limits, ModelSettings):
    host: str | None = Field(None, description="Default: 127.0.0.1, or 0.0.0.0 with AIP_HTTP_PORT or on Cloud Run.")
    port: int | None = Field(
        None, ge=1, le=65535, description="Default: AIP_HTTP_PORT, else Cloud Run's PORT, else 8080."
    )
    data_dir: Path | None = Field(
        None, description="Where the service keeps its state. Default: ~/.local/share/pathembed."
    )
    features: list[Path] | None = Field(None, description="An output folder for /view and POST /search. Repeatable.")
    slides: list[str] | None = Field(None, description="Where its slides are, if they have moved. Repeatable.")
    strict_dicom: bool = Field(False, description="Refuse DICOM that misses any requirement, instead of warning.")
    token_file: Path | None = Field(
        None, description="A file with the bearer token that callers must send. Or set PATHEMBED_TOKEN."
    )
    tls_cert: Path | None = Field(None, description="Serve HTTPS with this PEM certificate chain.")
    tls_key: Path | None = Field(None, description="Its PEM key. Default: in the same file.")
    log_format: Literal["auto", "text", "json"] = Field("auto", description="auto is text on a terminal, else JSON.")
    drain_seconds: float = Field(
        _DRAIN_SECONDS, ge=0, le=86_400, description="How long accepted requests may take after SIGTERM."
    )
    engine_timeout: float = Field(120, gt=0, description="Seconds on one batch after which the engine is restarted.")
    max_jobs: int = Field(1000, ge=1, description="Unfinished Application Request jobs.")
    concurrent_jobs: int = Field(4, ge=1, le=256, description="Jobs that run at once.")
    scheduler: str | None = Field(None, description="The address of a Dask scheduler to embed jobs' slides on.")
    classifier: list[Path] | None = Field(
        None, description="A file from `pathembed train`, whose heatmap and scores join each job's results. Repeatable."
    )
    job_hosts: list[str] | None = Field(
        None,
        description="HOST, HOST:PORT or *.DOMAIN that jobs may read, write and call back. Repeatable. Default: any.",
    )
    job_retry_seconds: float = Field(300, ge=0, description="How long a job waits for an archive that is down.")
    job_status_hours: float = Field(168, ge=24, description="How long a job's status is kept after it ends.")
    application_timeout: float = Field(3600, gt=0, description="Seconds that a job waits for the next Application.")
    public_url: str | None = Field(
        None,
        pattern=r"^https?://[!$-.0->@-~]+(/[!$->@-~]*)?$",
        description="Where others reach this service. Default: as each request names it.",
    )
    allow_host: list[str] | None = Field(
        None, description="NAME, NAME:PORT or *.DOMAIN under which browsers also reach this service. Repeatable."
    )
    allow_origin: list[str] | None = Field(
        None, description="An origin, such as https://viewer.example, whose pages may call this service. Repeatable."
    )
    results_days: float = Field(30, ge=0, description="How long jobs' results are kept under /results.")
    results_bytes: int = Field(20_000_000_000, ge=0, description="Disk for those results; the oldest go first.")
    spool_bytes: int = Field(50_000_000_000, ge=1, description="Disk for one slide fetched over DIMSE.")
    ae_title: str = Field("PATHEMBED", pattern=r"^[ -\[\]-~]{1,16}$", description="Our Application Entity title.")
    known_ae: list[str] | None = Field(
        None, description="TITLE=HOST:PORT, for jobs that give a title alone. Repeatable."
    )
    storage_port: int | None = Field(
        None, ge=1, le=65535, description="Where archives send what C-MOVE asks for. Default: closed."
    )

    @field_validator("allow_host", "allow_origin")
    @classmethod
    def _as_browsers_send_them(cls, values: list[str] | None, info: ValidationInfo) -> list[str] | None:
        parse = allowed_host if info.field_name == "allow_host" else allowed_origin
        try:
            return values and [str(parse(each)) for each in values]
        except ValueError as error:  # pydantic would put "Value error" before it
            raise PydanticCustomError("address", "{problem}", {"problem": str(error)}) from None

    @property
    def data_folder(self) -> Path:
        default = Path(os.environ.get("XDG_DATA_HOME") or "~/.local/share", "pathembed")
        return Path(os.path.expanduser(self.data_dir or default)).absolute()  # noqa: PTH111  (never raises)


def parse_list(name: str, text: str | None) -> list[str] | None:
    """One value or a JSON list; None if blank."""
    if not (text := (text or "").strip()):
        return None
    if not text.startswith(("[", '"')):
        return [text]
    try:
        values = json.loads(text)
    except ValueError:
        values = None
    values = [values] if isinstance(values, str) else values
    if not isinstance(values, list) or not all(isinstance(each, str) for each in values):
        raise SettingsError(f'{name} must be one value or a JSON list of strings, such as ["first", "second"].')
    return values
