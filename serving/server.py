"""Runs the application under gunicorn: one process that holds the model, and many threads."""

import gc
import itertools
import logging
import multiprocessing
import os
import threading
import time
from typing import Any

import flask
from gunicorn.app.base import BaseApplication
from gunicorn.arbiter import Arbiter
from gunicorn.errors import HaltServer
from gunicorn.glogging import Logger

from model.encoder import Encoder, load_encoder
from model.errors import ModelError
from serving import access, heap, logs
from serving.app import create_app
from serving.clients import MAX_WAITS
from serving.data_directory import DataDirectory
from serving.exiting import exit_at_once
from serving.jobs.jobs import Jobs
from serving.results.archive import ResultsArchive
from serving.service import Service
from serving.settings import ServeSettings
from serving.vertex import Platform
from serving.worker import Worker

log = logging.getLogger(__name__)

_THREADS_FOR_QUICK_REQUESTS = 128
_IDLE_CONNECTIONS = 400
_LAST_WORDS_SECONDS = 2  # for telling callers that their requests were given up


class _OurLogs(Logger):  # type: ignore[misc]
    def setup(self, cfg: Any) -> None:
        handlers = list(self.error_log.handlers)
        super().setup(cfg)
        self.error_log.handlers = handlers


class _Master(Arbiter):  # type: ignore[misc]
    """gunicorn's signals for reloading and scaling would start a second worker beside the one that has the data."""

    handle_hup = Arbiter.handle_term

    def handle_usr2(self) -> None:
        pass

    handle_ttin = handle_ttou = handle_usr2


class Server(BaseApplication):  # type: ignore[misc]
    """The port opens before the model loads, since Vertex AI takes a closed port for a dead container."""

    def __init__(self, settings: ServeSettings, platform: Platform) -> None:
        heap.limit_arenas(settings.threads)
        logs.configure(settings.log_format)
        self._options, self._tls = settings.model_options(), access.tls_files(settings)
        self.service = Service(settings, platform)
        host, port = platform.address(settings)
        self._directory = DataDirectory(settings.data_folder)
        self._results = ResultsArchive(self.service, self._directory)
        self._jobs = Jobs(self.service, self._directory, self._results)
        self._bind = f"[{host}]:{port}" if ":" in host and not host.startswith("[") else f"{host}:{port}"
        self._url = f"{'https' if self._tls else 'http'}://{self._bind}"
        self._loaded = multiprocessing.RawValue("b", False)  # shared between the worker and gunicorn's master
        self._stopping = threading.Lock()
        if warning := access.exposure_warning(settings, platform, bool(self.service.token)):
            log.warning("%s", warning)
        super().__init__()

    def load_config(self) -> None:
        settings = self.service.settings
        threads = settings.max_requests + MAX_WAITS + _THREADS_FOR_QUICK_REQUESTS  # started as they are needed
        for name, value in {
            "bind": self._bind,
            "workers": 1,  # whatever WEB_CONCURRENCY says
            "worker_class": Worker,
            "forwarder_headers": "",
            "threads": threads,
            "worker_connections": threads + _IDLE_CONNECTIONS,
            "timeout": 120,  # of the worker's heartbeat, not of a request
            "graceful_timeout": round(settings.drain_seconds) + _LAST_WORDS_SECONDS + 1,
            "keepalive": 75,
            "loglevel": "warning",
            "logger_class": _OurLogs,
            "proc_name": "pathembed",
            "control_socket_disable": True,
            "post_worker_init": self._start,
            "worker_exit": lambda _arbiter, worker: worker.pid == os.getpid() and exit_at_once(0),
            "child_exit": self._halt_unless_loaded,
            **self._tls,
        }.items():
            self.cfg.set(name, value)

    def load(self) -> flask.Flask:
        return create_app(self.service, self._jobs, self._results)

    def run(self) -> None:
        _Master(self).run()

    def drain(self) -> None:
        """Called by the worker's signal handler, which must not wait."""
        if self._stopping.acquire(blocking=False):
            threading.Thread(target=self._finish_and_exit, name="drain").start()

    def _start(self, _worker: Any) -> None:
        log.info("Listening on %s; loading the model", self._url)
        self.service.clients.watch()
        self._directory.open(self._results.open, self._jobs.open)
        self._jobs.keep_health_informed()
        threading.Thread(target=self._keep_model, name="model", daemon=True).start()

    def _keep_model(self) -> None:
        try:
            encoder = load_encoder(self._options)
            if self.service.settings.queue_seconds:
                encoder.batcher.measure_rate()
        except Exception as error:
            log.error("%s", error, exc_info=not isinstance(error, ModelError))
            exit_at_once(1)
        gc.collect()
        gc.freeze()  # or each full collection would stop every thread to walk through TensorFlow's objects
        encoder.batcher.observer = self.service.metrics.observe_batch
        self.service.encoder, self._loaded.value = encoder, True
        self._jobs.run_with(encoder)
        log.info("Ready: POST %s/predict", self._url)
        log.error("%s Restarting.", self._tend_until_fault(encoder))
        self.service.visits.close()
        self.service.visits.wait_for_accepted(_LAST_WORDS_SECONDS)
        exit_at_once(1)

    def _tend_until_fault(self, encoder: Encoder) -> str:
        limit, batcher = self.service.settings.engine_timeout, encoder.batcher
        ticks = itertools.count()
        while not batcher.fault:
            time.sleep(0.2)
            if next(ticks) % 300 == 0:  # once a minute: taking the pages again costs time
                heap.give_back_free_pages()
            if batcher.busy_seconds > limit:
                batcher.fault = f"The engine has been stuck on one batch for {limit:g} s (--engine-timeout)."
        return batcher.fault

    def _finish_and_exit(self) -> None:
        visits, deadline = self.service.visits, time.monotonic() + self.service.settings.drain_seconds
        visits.close()
        try:
            log.info("Stopping: finishing the requests that were accepted")
            self._jobs.park(min(5, self.service.settings.drain_seconds))
        finally:
            if not visits.wait_for_accepted(deadline - time.monotonic()):
                log.warning("Requests that are still unfinished are given up (--drain-seconds)")
                self.service.has_given_up = True
                self.service.clients.stop_listening()
                visits.wait_for_accepted(_LAST_WORDS_SECONDS)
            exit_at_once(0)

    def _halt_unless_loaded(self, arbiter: Any, _worker: Any) -> None:
        """gunicorn would restart for ever a worker whose model cannot load."""
        was_loaded, self._loaded.value = self._loaded.value, False
        if arbiter.LISTENERS and not was_loaded:
            raise HaltServer("the model did not load.", 1)
