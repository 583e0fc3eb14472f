"""What the pages say of the cohort and of a slide, and the layers that need no query."""

from typing import Any

import flask
from werkzeug.exceptions import NotFound

from pathembed.analysis.classifiers.classifier import RESEARCH_ONLY, class_colour
from pathembed.analysis.errors import MismatchError
from pathembed.analysis.layers import patch_layers
from pathembed.analysis.search.listing import Listing
from pathembed.analysis.search.patches import Patches
from pathembed.analysis.thumbnails import thumbnail_of
from pathembed.model.options import DEFAULT_MODEL
from pathembed.pathology.deep_zoom import TILE_SIDE, coarsest_zoom
from pathembed.pathology.file_names import as_file_name, as_text
from pathembed.pathology.slides.outputs.output_folder import recorded
from pathembed.pathology.slides.outputs.summaries import read_summaries
from pathembed.serving.viewer.cohort import Cohort
from pathembed.serving.viewer.exchange import asked_slide, css_colour, layer_json, packed, reply, version_of


def add(routes: flask.Blueprint, cohort: Cohort) -> None:
    classifiers = [
        {"name": each.name, "classes": [_class(*pair) for pair in enumerate(each.classes)]}
        for each in cohort.classifiers
    ]

    @routes.get("/viewer/cohort")
    def describe_cohort() -> flask.Response:
        listing = cohort.search.current()
        slides = [_card(each) for each in listing.slides.values()]
        facts = {"name": as_text(cohort.search.out.name), "classifiers": classifiers, "caution": RESEARCH_ONLY}
        return reply(facts | _origin(listing) | {"slides": slides, "failures": _failures(cohort, listing)})

    @routes.get("/viewer/slide")
    def describe_slide() -> flask.Response:
        patches, names = asked_slide(cohort), list(cohort.search.current().slides)
        (placement, doubts), card = cohort.placement_and_doubts(patches), _card(patches)
        at, thumbnail = names.index(patches.entry.name), thumbnail_of(patches.entry)
        facts = {
            "size": placement.size,
            "mpp": placement.mpp,
            "side": placement.side,
            "corners": packed(placement.corners, "<f4"),
            "tileSide": TILE_SIDE,
            "coarsestZoom": coarsest_zoom(placement.size),
            "thumbnailExtent": thumbnail and thumbnail.extent,
            "hasMasks": bool(thumbnail and thumbnail.overview and thumbnail.overview.tissue.any()),
            "warnings": [*card["warnings"], *doubts],
            "classifiers": classifiers,
            "previous": names[at - 1] if at else None,
            "next": names[at + 1] if names[at + 1 :] else None,
        }
        return reply(card | facts)

    @routes.get("/viewer/scores")
    def scores() -> flask.Response:
        patches, found = asked_slide(cohort), list[dict[str, Any]]()
        for each in cohort.classifiers:
            try:
                found.append({"values": cohort.prediction(patches, each).slide.tolist()})
            except MismatchError as error:
                found.append({"problem": str(error)})
        return reply(found)

    @routes.get("/viewer/layers/<any(embedding,clusters):kind>")
    def layer(kind: str) -> flask.Response:
        colour = patch_layers.by_embedding if kind == "embedding" else patch_layers.by_cluster
        return reply(layer_json(colour(asked_slide(cohort), cohort.sample())))

    @routes.get("/viewer/layers/classifier-<int:number>")
    @routes.get("/viewer/layers/classifier-<int:number>-<int:index>")
    def heatmap(number: int, index: int | None = None) -> flask.Response:
        if number >= len(classifiers) or (index or 0) >= len(classes := cohort.classifiers[number].classes):
            raise NotFound("There is no such classifier or class. Give the classifier with --classifier.")
        prediction = cohort.prediction(asked_slide(cohort), cohort.classifiers[number])
        if index is None:
            return reply(layer_json(patch_layers.by_class(prediction, classes, range(len(classes)))))
        return reply(layer_json(patch_layers.by_probability(prediction, index)))


def _class(index: int, name: str) -> dict[str, str]:
    return {"name": name, "colour": css_colour(class_colour(index))}


def _card(patches: Patches) -> dict[str, Any]:
    entry = patches.entry
    record = recorded(entry.folder, as_file_name(entry.name))
    return {
        "name": entry.name,
        "version": version_of(patches),
        "patches": entry.rows,
        "isTiles": entry.is_tiles,
        "warnings": record.warnings if record else [],
    }


def _origin(listing: Listing) -> dict[str, str]:
    if not listing.slides:
        return {}
    try:
        made = listing.provenance
    except MismatchError as error:
        return {"problem": f"These slides cannot be compared with each other. {error}"}
    aside = " (ImageNet, not Path Foundation)" * (made.model == DEFAULT_MODEL)
    return {"encoder": (made.model or "an unnamed encoder") + aside, "scale": made.scale.replace(" µm", "\xa0µm")}


def _failures(cohort: Cohort, listing: Listing) -> list[dict[str, str]]:
    folders = dict.fromkeys([cohort.search.out, *(each.folder for each in listing.entries)])
    outcomes = (each for folder in folders for each in read_summaries(folder).values())
    failed = {each.name: each.note for each in outcomes if each.status == "failed"}
    damaged = {as_text(path.stem): problem for path, problem in listing.problems.items()}
    return [{"name": name, "problem": problem} for name, problem in sorted((failed | damaged).items())]
