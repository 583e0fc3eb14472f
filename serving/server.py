"""Runs the application under gunicorn: one process that holds the model, and many threads."""

import logging
import multiprocessing
import os
import sys
import threading
from typing import Any

import flask
from gunicorn.app.base import BaseApplication
from gunicorn.errors import HaltServer

from model.encoder import load_encoder
from model.errors import ModelError
from serving.app import create_app
from serving.inference.jobs import Jobs
from serving.service import Service
from serving.settings import Platform, ServeSettings

log = logging.getLogger(__name__)

_THREADS = 128


class Server(BaseApplication):  # type: ignore[misc]
    """The port opens before the model loads, since Vertex AI takes a closed port for a dead container."""

    def __init__(self, settings: ServeSettings, platform: Platform) -> None:
        self._options = settings.model_options()
        self._service = Service.create(settings, platform)
        host, port = platform.address(settings)
        self._jobs = Jobs(settings, self._service.dicom_web.policy, host)
        self._bind = f"[{host}]:{port}" if ":" in host and not host.startswith("[") else f"{host}:{port}"
        self._loaded = multiprocessing.RawValue("b", False)  # shared between the worker and gunicorn's master
        super().__init__()

    def load_config(self) -> None:
        for name, value in {
            "bind": self._bind,
            "worker_class": "gthread",
            "threads": _THREADS,
            "timeout": 300,  # of the worker's heartbeat, not of a request
            "keepalive": 75,
            "loglevel": "warning",
            "proc_name": "pathembed",
            "control_socket_disable": True,
            "post_worker_init": self._start_loading,
            "worker_exit": self._leave,
            "child_exit": self._halt_unless_loaded,
        }.items():
            self.cfg.set(name, value)

    def load(self) -> flask.Flask:
        return create_app(self._service, self._jobs)

    def _start_loading(self, _worker: Any) -> None:
        log.info("Listening on http://%s; loading the model", self._bind)
        self._jobs.open()
        threading.Thread(target=self._load_model, name="load-model", daemon=True).start()

    def _load_model(self) -> None:
        try:
            self._service.encoder = load_encoder(self._options)
        except Exception as error:
            log.error("%s", error, exc_info=not isinstance(error, ModelError))
            os._exit(1)
        self._loaded.value = True
        self._jobs.run_with(self._service.encoder)
        log.info("Ready: POST http://%s/predict", self._bind)

    def _leave(self, _arbiter: Any, worker: Any) -> None:
        """Skips the interpreter's shutdown, which TensorFlow's and OpenVINO's threads can turn into an abort."""
        if worker.pid == os.getpid():
            sys.stderr.flush()
            os._exit(0)

    def _halt_unless_loaded(self, arbiter: Any, _worker: Any) -> None:
        """gunicorn would restart for ever a worker whose model cannot load."""
        was_loaded, self._loaded.value = self._loaded.value, False
        if arbiter.LISTENERS and not was_loaded:
            raise HaltServer("the model did not load.", 1)
