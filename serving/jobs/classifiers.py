"""The classifiers of `serve --classifier`: what they ask of the encoder and of a job, and their results for a slide."""

import io
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from pydicom.dataset import Dataset

from pathembed.analysis.classifiers.classifier import Classifier
from pathembed.analysis.classifiers.classifier_file import load_classifier
from pathembed.analysis.classifiers.dicom_results import report_of, segmentation_of, slide_scores
from pathembed.analysis.errors import Warnings
from pathembed.analysis.feature_sets import describe
from pathembed.analysis.provenance import Provenance, require_alike
from pathembed.dicom_io.instance import Instance
from pathembed.model.encoder import ModelInfo
from pathembed.pathology.slides.grid import CLOSE_ENOUGH
from pathembed.pathology.slides.options import SIDES, SlideOptions
from pathembed.pathology.whole_files import write_whole
from pathembed.serving.jobs.records import Finding, Parameters


@dataclass(frozen=True)
class Classifiers:
    """They agree in encoder, scale and colour target, so that one embedding of a slide serves all."""

    by_file: dict[str, Classifier]

    def __bool__(self) -> bool:
        return bool(self.by_file)

    @classmethod
    def load(cls, paths: Iterable[Path]) -> Classifiers:
        """Raises AnalysisError. Copies of one classifier count once: their results would have the same UIDs."""
        distinct: dict[str, tuple[str, Classifier]] = {}
        for path in paths:
            classifier = load_classifier(path.expanduser())
            distinct.setdefault(classifier.sha256, (str(path), classifier))
        if loaded := cls(dict(distinct.values())):
            require_alike(loaded._provenances, _Unlogged())
        return loaded

    @property
    def defaults(self) -> Parameters:
        """For what a job does not name."""
        made = self._provenances.values()
        icc = next((each.icc for each in made if each.icc), SlideOptions.icc)
        patch_um, mpp = next(((each.patch_um, each.mpp) for each in made if each.patch_um), (None, None))
        if not (patch_um and mpp and (side := round(patch_um / mpp)) in SIDES):
            return Parameters(icc=icc, patch_um=patch_um)
        # Levels near the usual scale were read as they were, and new slides' levels must be too.
        is_usual = abs(mpp / SlideOptions.mpp - 1) <= CLOSE_ENOUGH
        return Parameters(icc=icc, mpp=SlideOptions.mpp if is_usual else mpp, patch_size=side)

    def require_encoder(self, model: ModelInfo) -> None:
        """Raises MismatchError."""
        served = Provenance(model.dimensions, model.model, model.model_sha256, model.precision)
        for name, needed in self._provenances.items():
            # An encoder has no scale, which is no cause for a warning.
            require_alike({name: needed, "--model": replace(served, patch_um=needed.patch_um or 1)}, Warnings())

    def require_parameters(self, parameters: Parameters, input_size: int | None) -> None:
        """Raises MismatchError. The encoder's input size is None until it has loaded."""
        side = parameters.patch_size or input_size
        mpp, patch_um = (None, parameters.patch_um) if parameters.patch_um else (parameters.mpp, None)
        for classifier in self.by_file.values():
            needed = classifier.provenance
            asked = replace(needed, icc=parameters.icc, mpp=mpp, patch_um=patch_um or (mpp and side and mpp * side))
            require_alike({f"the classifier {classifier.name}": needed, "the job": asked}, _Unlogged())

    def apply(self, features: Path, header: Instance, uid_salt: str) -> tuple[list[Finding], list[str]]:
        """The findings, whose files lie beside the features, and warnings. Raises AnalysisError."""
        entry, findings, warnings = describe(features), [], _Unlogged()
        for each in self.by_file.values():
            require_alike({f"the classifier {each.name}": each.provenance, "the slide": entry.provenance}, warnings)
        file = entry.read()
        for classifier in self.by_file.values():
            prediction = classifier.predict(file.features)
            segmentation = segmentation_of(header, file, prediction, classifier, uid_salt)
            report = report_of(segmentation, header, file, prediction, classifier, uid_salt)
            findings.append(
                Finding(
                    classifier=classifier.name,
                    classifier_sha256=classifier.sha256,
                    scores=list(zip(classifier.classes, slide_scores(prediction), strict=True)),
                    files=[_save(each, features.parent) for each in (segmentation, report)],
                )
            )
        return findings, list(warnings)

    @property
    def _provenances(self) -> dict[str, Provenance]:
        return {f"the classifier {name}": each.provenance for name, each in self.by_file.items()}


class _Unlogged(Warnings):
    """They are logged once, when the encoder has loaded."""

    def add(self, *messages: str) -> None:
        self.extend(messages)


def _save(instance: Dataset, folder: Path) -> str:
    instance.save_as(data := io.BytesIO(), enforce_file_format=True)
    write_whole(folder / (name := f"classified/{instance.SOPInstanceUID}.dcm"), data.getvalue())
    return name
