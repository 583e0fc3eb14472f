"""A job as it is stored. These go to disk as JSON, so a field may be added with a default, and never changed."""

from typing import Literal

from pydantic import BaseModel, ConfigDict

from pathembed.pathology.slides.options import SlideOptions

Interface = Literal["DICOMweb", "DIMSE", "FHIR", "Application"]


class Record(BaseModel):
    model_config = ConfigDict(frozen=True)


class Endpoint(Record):
    interface: Interface
    uri: str = ""
    title: str = ""
    host: str = ""
    port: int = 0
    credential: str = ""  # its key in the job's file of secrets


class Target(Record):
    """A study, or something in it."""

    study: str
    series: str | None = None
    instance: str | None = None
    frames: tuple[tuple[str, int], ...] = ()  # instance UID, and index from 0
    region: str | None = None  # the finest level of a scan region other than the series' widest


class Search(Record):
    keyword: Literal["PatientID", "AccessionNumber"]
    value: str


class FhirReference(Record):
    resource_type: str
    id: str


Selector = Target | Search | FhirReference


class Parameters(Record):
    mpp: float = SlideOptions.mpp
    slide_mpp: float | None = None
    overlap: int = SlideOptions.overlap
    icc: str = SlideOptions.icc
    all_patches: bool = False
    default_mpp: float | None = None
    min_tissue: float | None = None
    keep_ink: bool = False
    patch_size: int | None = None
    patch_um: float | None = None


class JobRequest(Record):
    transaction_id: str
    priority: int
    selectors: list[Selector]
    inputs: list[Endpoint]
    outputs: list[Endpoint]
    parameters: Parameters
    own_url: str = ""  # where other Applications reach this service


class Finding(Record):
    """What one classifier says of a slide."""

    classifier: str
    classifier_sha256: str
    scores: list[tuple[str, float]]  # by class
    files: list[str]  # the Segmentation and the report, within the job's folder


class SlideTask(BaseModel):
    target: Target  # down to the series at least
    inputs: list[Endpoint]  # where to read it, best first
    subject: str = ""  # the URL of its FHIR Patient, if the job came that way
    annotations: list[str] = []  # files, within the job's folder
    features: str = ""
    findings: list[Finding] = []
    failure: tuple[int, str] | None = None  # with features, if only the classifiers failed
    warnings: list[str] = []

    @property
    def series(self) -> list[list[str]]:
        """The files of each DICOM series that was made."""
        return [self.annotations, *([name] for each in self.findings for name in each.files)]


class Ledger(BaseModel):
    """What a job has done, so that a restart does none of it again."""

    slides: list[SlideTask] | None = None
    stored: dict[str, list[str]] = {}  # for each thing at each output: its three UIDs, or its FHIR type and id
    failures: dict[str, tuple[int, str]] = {}  # by selector, or by output and slide
    verdict: tuple[int, str] | None = None  # on its own work, while it waits for other Applications
    warnings: list[str] = []


RESPONSE_URI = "responseUri"  # kept among the secrets, since it may hold one
