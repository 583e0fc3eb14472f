"""Teaching by pointing: classes, marks, the heatmap that follows them, and the saved classifier."""

import threading
from collections.abc import Sequence

import flask
import numpy as np
from pydantic import BaseModel, Field, NonNegativeInt
from werkzeug.exceptions import BadRequest, Conflict, NotFound

from pathembed.analysis.classifiers.classifier import class_colour
from pathembed.analysis.layers.patch_layers import by_class
from pathembed.analysis.search.patches import Patches
from pathembed.serving.viewer.cohort import Cohort
from pathembed.serving.viewer.exchange import Host, asked_slide, css_colour, layer_json, reply

_MOST_AT_ONCE = 2000
_CLASSIFIER = "classifier.safetensors"


class _Class(BaseModel):
    name: str


class _Renaming(_Class):
    new_name: str


class _Change(BaseModel):
    """Only what changes is sent, so two tabs do not undo each other."""

    rows: list[NonNegativeInt] = Field(min_length=1, max_length=_MOST_AT_ONCE)
    label: str | None


def add(routes: flask.Blueprint, cohort: Cohort, host: Host) -> None:
    training = threading.Lock()

    def state(patches: Patches, erased: Sequence[int] = (), **more: str) -> flask.Response:
        marks = cohort.teaching.marks(cohort.search.current())
        classes = [
            {
                "name": name,
                "colour": css_colour(class_colour(index)),
                "rows": slides[patches].tolist() if patches in slides else [],
                "count": sum(map(len, slides.values())),
                "slides": len(slides),
            }
            for index, (name, slides) in enumerate(marks.classes.items())
        ]
        is_left = any(np.isin(erased, slides.get(patches, ())).any() for slides in marks.classes.values())
        problems = marks.problems + ["A region that was drawn in QuPath can be erased only there."] * is_left
        return reply({"classes": classes, "problems": problems, "mostAtOnce": _MOST_AT_ONCE, **more})

    @routes.get("/viewer/marks")
    def marks() -> flask.Response:
        return state(asked_slide(cohort))

    @routes.post("/viewer/marks")
    def mark() -> flask.Response:
        change, patches = host.body(_Change), asked_slide(cohort)
        if max(change.rows) >= patches.entry.rows:
            raise BadRequest("The slide has no such patch.")
        cohort.teaching.files.mark(patches.entry.name, cohort.placement(patches), change.rows, change.label)
        return state(patches, erased=change.rows if change.label is None else ())

    @routes.post("/viewer/classes")
    def add_class() -> flask.Response:
        name, patches = host.body(_Class).name, asked_slide(cohort)
        return state(patches, named=cohort.teaching.files.add_class(name))

    @routes.patch("/viewer/classes")
    def rename_class() -> flask.Response:
        asked, patches, slides = host.body(_Renaming), asked_slide(cohort), cohort.search.current().slides
        return state(patches, named=cohort.teaching.files.rename_class(asked.name, asked.new_name, slides))

    @routes.delete("/viewer/classes")
    def remove_class() -> flask.Response:
        name, patches = host.body(_Class).name, asked_slide(cohort)
        if cohort.teaching.marks(cohort.search.current()).classes.get(name):
            raise Conflict(f"Some patches are marked as {name}. Erase them first.")
        cohort.teaching.files.remove_class(name)
        return state(patches)

    @routes.get("/viewer/layers/taught")
    def taught() -> flask.Response:
        from pathembed.analysis.marks.quick_fit import quick_prediction  # marks need not wait for scikit-learn

        marks = cohort.teaching.marks(cohort.search.current())
        if not (found := quick_prediction(marks, asked_slide(cohort))):
            return reply({"note": "Mark patches of two classes, and a heatmap follows."})
        names, prediction = found
        return reply(layer_json(by_class(prediction, names, [list(marks.classes).index(each) for each in names])))

    @routes.post("/viewer/classifier")
    def save_classifier() -> flask.Response:
        from pathembed.analysis.training.train import TrainOptions, train

        folder, files = cohort.teaching.files.folder, [each.path for each in cohort.search.current().entries]
        with training:
            summary = train(files, TrainOptions(folder / _CLASSIFIER, annotations=folder), cohort.slides.recorded)
            cohort.teaching.files.put_first(summary["classes"])
        return reply({key: summary[key] for key in ("classifier", "accuracy", "auc", "folds", "warnings")})

    @routes.get("/viewer/classifier")
    def download_classifier() -> flask.Response:
        if not (path := cohort.teaching.files.folder / _CLASSIFIER).is_file():
            raise NotFound("No classifier has been saved.")
        return flask.send_file(path, "application/octet-stream", as_attachment=True, max_age=0)
