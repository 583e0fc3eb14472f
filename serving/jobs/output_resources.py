"""What a job has stored, as its status, its callback and the next Application's request list it."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

from pathembed.serving.jobs.queue import Job


def resources_of(job: Job) -> list[dict[str, Any]]:
    """What was stored, each thing once however many outputs have it."""
    things = list(dict.fromkeys(map(tuple, job.ledger.stored.values())))
    dicom = dicom_resources(each for each in things if len(each) == 3)
    fhir = [{"resourceType": each[0], "id": each[1]} for each in things if len(each) == 2]
    return [dicom] * bool(dicom["studies"]) + [{"type": "FHIR", "resources": fhir}] * bool(fhir)


def dicom_resources(instances: Iterable[Sequence[str]]) -> dict[str, Any]:
    """A DICOM_UID object, from each instance's three UIDs."""
    studies: dict[str, dict[str, list[str]]] = defaultdict(lambda: defaultdict(list))
    for study, series, instance in instances:
        studies[study][series].append(instance)

    def both(level: str, value: object) -> dict[str, object]:
        """The draft's tables and its examples spell these differently."""
        return {f"{level}InstanceUID": value, f"{level.lower()}InstanceUid": value}

    listed = [
        both("Study", study)
        | {"series": [both("Series", uid) | {"instances": [both("SOP", uids)]} for uid, uids in series.items()]}
        for study, series in studies.items()
    ]
    return {"type": "DICOM_UID", "studies": listed}
