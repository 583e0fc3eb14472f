"""The viewer inside `serve`: with the service's encoder, limits and token."""

from collections.abc import Callable, Iterable

import flask

from pathembed.analysis.classifiers.classifier import Classifier
from pathembed.analysis.errors import Warnings
from pathembed.analysis.provenance import Provenance
from pathembed.analysis.search.cohort_search import CohortSearch
from pathembed.model.arrays import Vectors
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.outputs.open_slides import OpenSlides
from pathembed.serving.settings import StoreSettings
from pathembed.serving.viewer import routes
from pathembed.serving.viewer.cohort import Cohort
from pathembed.serving.viewer.exchange import Host
from pathembed.serving.web.json_bodies import read_json_and_queue
from pathembed.serving.web.request_context import current_request
from pathembed.serving.web.request_work import RequestWork
from pathembed.serving.web.service import Service


def blueprint(
    service: Service,
    features: CohortSearch,
    classifiers: Iterable[Classifier],
    embed: Callable[[str, Provenance, RequestWork, Warnings], Vectors],
) -> flask.Blueprint:
    def embed_image(image: str, made: Provenance, warnings: Warnings) -> Vectors:
        return embed(image, made, RequestWork(service, service.ready_encoder(), current_request()), warnings)

    access = StoreSettings(store_timeout=service.settings.store_timeout, store_retry_seconds=0).store_access()
    cohort = Cohort(features, OpenSlides(Opener(access), service.settings.slides or ()), list(classifiers))
    host = Host(lambda: read_json_and_queue(service), embed_image, lambda: current_request().client.has_left())
    return routes.blueprint(cohort, host, service.token)
