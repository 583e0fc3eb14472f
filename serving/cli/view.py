"""`pathembed view`: the viewer alone, on loopback, with no encoder until an image is dropped on it."""

import errno
import logging
import os
import select
import socket
import sys
import threading
import webbrowser
from pathlib import Path

import flask
from werkzeug.serving import make_server

from pathembed.analysis.classifiers.classifier_file import load_classifier
from pathembed.analysis.errors import Warnings
from pathembed.analysis.provenance import Provenance
from pathembed.analysis.search.cohort_search import CohortSearch
from pathembed.analysis.search.image_query import embed_query, in_colours_of, model_of, require_same_encoder
from pathembed.model.arrays import Vectors
from pathembed.model.batch_order import Caller
from pathembed.model.encoder import shared_encoder
from pathembed.pathology.cut_tiles.reading import require_tile_size
from pathembed.pathology.slides.inputs.opening import Opener
from pathembed.pathology.slides.outputs.open_slides import OpenSlides
from pathembed.pathology.sources.picture.decoding import decode_image
from pathembed.serving.cli.settings import ViewSettings
from pathembed.serving.process import malloc_limits
from pathembed.serving.settings import ModelSettings, ServeSettings, SettingsError
from pathembed.serving.viewer import routes
from pathembed.serving.viewer.cohort import Cohort
from pathembed.serving.viewer.exchange import Host
from pathembed.serving.web.authentication import Token
from pathembed.serving.web.base64_text import decode_base64
from pathembed.serving.web.cors import Browsers

_LOOPBACK = "127.0.0.1"
_USUAL_PORT = 8090
_MOST_BODY_BYTES = 64_000_000


def run_view(settings: ViewSettings, features: Path) -> None:
    if not (features := features.expanduser().absolute()).exists():
        raise SettingsError(f"{features} does not exist. Name the folder that `pathembed embed` had as --out.")
    malloc_limits.limit_arenas()
    classifiers = [load_classifier(each.expanduser()) for each in settings.classifier or ()]
    with Opener(settings.store_access()) as opener, _listen(settings.port) as listener:
        cohort = Cohort(CohortSearch([features]), OpenSlides(opener, settings.slides or ()), classifiers)
        cohort.search.keep_indexed()
        logging.getLogger("werkzeug").setLevel(logging.WARNING)  # its line for each request names the slide
        server = make_server(_LOOPBACK, 0, _app(cohort, settings), threaded=True, fd=listener.fileno())
        url = f"http://{_LOOPBACK}:{listener.getsockname()[1]}/view"
        print(f"The viewer is at {url}  (Ctrl-C stops it)", flush=True)
        if not settings.no_browser and _has_desktop():
            threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()
        server.serve_forever()


def _app(cohort: Cohort, settings: ViewSettings) -> flask.Flask:
    def embed_image(image: str, features: Provenance, warnings: Warnings) -> Vectors:
        picture = decode_image(decode_base64(image, "image"), transparent_is_white=True)
        require_tile_size(picture.size)
        pixels = in_colours_of(features, picture.pixels, picture.profile())
        options = ModelSettings(model=settings.model).model_options()
        encoder = shared_encoder(options if settings.model else model_of(features, options))
        require_same_encoder(encoder.info, features, warnings)
        return embed_query(pixels, encoder, features, warnings, Caller())

    app, service = flask.Flask("pathembed", static_folder=None), ServeSettings()
    app.config["MAX_CONTENT_LENGTH"] = _MOST_BODY_BYTES
    Browsers(service, _LOOPBACK).guard(app)
    host = Host(lambda: flask.request.get_json(force=True), embed_image, _has_left)
    app.register_blueprint(routes.blueprint(cohort, host, Token.read(service)))
    app.add_url_rule("/", "home", lambda: flask.redirect("view"))
    return app


def _has_left() -> bool:
    """A browser sends nothing more while it waits for a reply, so whatever can be read is the end."""
    (waiting := select.poll()).register(flask.request.environ["werkzeug.socket"], select.POLLIN)
    return bool(waiting.poll(0))


def _listen(port: int | None) -> socket.socket:
    try:
        return socket.create_server((_LOOPBACK, _USUAL_PORT if port is None else port), backlog=128)
    except OSError as error:
        if port is None and error.errno == errno.EADDRINUSE:
            return _listen(0)
        raise SettingsError(f"--port {port} cannot be used: {os.strerror(error.errno or 0)}. Give another.") from error


def _has_desktop() -> bool:
    """Without one, Python would start a text browser in this terminal."""
    return sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
