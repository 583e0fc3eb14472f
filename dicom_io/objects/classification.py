"""What a Segmentation and a report both say about the classifier and about themselves."""

import importlib.metadata
from dataclasses import dataclass
from typing import Any

from pathembed.dicom_io.objects.texts import long_string
from pathembed.dicom_io.uids import derived_uid


@dataclass(frozen=True)
class Classification:
    """One classifier on one slide."""

    key: str  # the same key gives the same UIDs
    classifier: str
    classifier_sha256: str
    classes: tuple[str, ...]
    encoder: str
    notice: str  # of the intended use

    @property
    def algorithm_name(self) -> str:
        return long_string(self.classifier or "classifier")

    @property
    def algorithm_version(self) -> str:
        return self.classifier_sha256 or "unsaved"

    def tracking_uid(self, index: int) -> str:
        """Of a class, by which a reader matches its score to its segment."""
        return derived_uid(self.key, "class", index)

    def series(self, what: str, number: int) -> dict[str, Any]:
        """highdicom's arguments for a series of one instance."""
        return {
            "series_instance_uid": derived_uid(self.key, what),
            "series_number": number,
            "series_description": long_string(f"Research only: {what} of {self.algorithm_name}"),
            "sop_instance_uid": derived_uid(self.key, what, 1),
            "instance_number": 1,
            "manufacturer": "pathembed",
            "manufacturer_model_name": "pathembed",
            "software_versions": importlib.metadata.version("pathembed"),
            "device_serial_number": "0",
            "specific_character_set": "ISO_IR 192",
        }
