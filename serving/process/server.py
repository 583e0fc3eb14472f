"""`pathembed serve` from start to stop: one process that holds the model, and many threads."""

import gc
import itertools
import logging
import multiprocessing
import threading
import time

from pathembed.analysis.errors import AnalysisError
from pathembed.model.encoder import Encoder, load_encoder
from pathembed.model.errors import ModelError
from pathembed.model.scratch_arrays import give_back_free_pages
from pathembed.serving.cloud_platforms import Platform
from pathembed.serving.jobs.service import JobService
from pathembed.serving.process import gunicorn_adapter, logs, malloc_limits
from pathembed.serving.process.exiting import exit_at_once
from pathembed.serving.results.archive import ResultsArchive
from pathembed.serving.settings import ServeSettings
from pathembed.serving.storage.data_directory import DataDirectory
from pathembed.serving.web import authentication
from pathembed.serving.web.app import create_app
from pathembed.serving.web.service import Service

log = logging.getLogger(__name__)

_FINAL_REPLY_SECONDS = 2  # for telling callers that their requests were given up


class Server:
    """The port opens before the model loads, since Vertex AI takes a closed port for a dead container."""

    def __init__(self, settings: ServeSettings, platform: Platform) -> None:
        malloc_limits.limit_arenas(settings.threads)
        malloc_limits.reuse_free_pages()
        logs.configure(settings.log_format)
        self._options, self._tls = settings.model_options(), authentication.tls_files(settings)
        self.service = Service(settings, platform)
        host, port = platform.address(settings)
        self._directory = DataDirectory(settings.data_folder)
        self._results = ResultsArchive(self.service, self._directory)
        self._jobs = JobService(self.service, self._directory, self._results)
        self._bind = f"[{host}]:{port}" if ":" in host and not host.startswith("[") else f"{host}:{port}"
        self._url = f"{'https' if self._tls else 'http'}://{self._bind}"
        self._loaded = multiprocessing.RawValue("b", False)  # shared between the worker and gunicorn's master
        self._stopping = threading.Lock()
        if warning := authentication.exposure_warning(settings, platform, bool(self.service.token)):
            log.warning("%s", warning)

    def run(self) -> None:
        hooks = gunicorn_adapter.Hooks(
            create_app=lambda: create_app(self.service, self._jobs, self._results),
            on_start=self._start,
            on_stop=self._drain,
            may_restart=self._had_loaded,
        )
        stop_seconds = round(self.service.settings.drain_seconds) + _FINAL_REPLY_SECONDS + 1
        gunicorn_adapter.run(self.service, hooks, self._bind, self._tls, stop_seconds)

    def _drain(self) -> None:
        """Called by the worker's signal handler, which must not wait."""
        if self._stopping.acquire(blocking=False):
            threading.Thread(target=self._finish_and_exit, name="drain").start()

    def _start(self) -> None:
        log.info("Listening on %s; loading the model", self._url)
        self.service.clients.watch()
        self._directory.open(self._results.open, self._jobs.open)
        self._jobs.keep_health_informed()
        if self.service.features:
            self.service.features.keep_indexed()
        threading.Thread(target=self._keep_model, name="model", daemon=True).start()

    def _had_loaded(self) -> bool:
        """Of the worker that just died. One whose model cannot load would be restarted for ever."""
        was_loaded, self._loaded.value = self._loaded.value, False
        return bool(was_loaded)

    def _keep_model(self) -> None:
        try:
            encoder = load_encoder(self._options)
            self._jobs.classifiers.require_encoder(encoder.info)
            if self.service.settings.queue_seconds:
                encoder.batcher.measure_rate()
            self.service.readers.start(bool(encoder.gpus))
        except Exception as error:
            log.error("%s", error, exc_info=not isinstance(error, ModelError | AnalysisError))
            exit_at_once(1)
        gc.collect()
        gc.freeze()  # or each full collection would stop every thread to walk through TensorFlow's objects
        encoder.batcher.observer = self.service.metrics.observe_batch
        self.service.encoder, self._loaded.value = encoder, True
        self._jobs.run_with(encoder)
        log.info("Ready: POST %s/predict", self._url)
        log.error("%s Restarting.", self._watch_until_fault(encoder))
        self.service.requests.close()
        self.service.requests.wait_for_accepted(_FINAL_REPLY_SECONDS)
        exit_at_once(1)

    def _watch_until_fault(self, encoder: Encoder) -> str:
        limit, batcher = self.service.settings.engine_timeout, encoder.batcher
        ticks = itertools.count()
        while not batcher.fault:
            time.sleep(0.2)
            if next(ticks) % 300 == 0:  # once a minute: taking the pages again costs time
                give_back_free_pages()
            if batcher.busy_seconds > limit:
                batcher.fault = f"The engine has been stuck on one batch for {limit:g} s (--engine-timeout)."
        return batcher.fault

    def _finish_and_exit(self) -> None:
        requests, deadline = self.service.requests, time.monotonic() + self.service.settings.drain_seconds
        requests.close()
        try:
            log.info("Stopping: finishing the requests that were accepted")
            self._jobs.park(min(5, self.service.settings.drain_seconds))
        finally:
            if not requests.wait_for_accepted(deadline - time.monotonic()):
                log.warning("Requests that are still unfinished are given up (--drain-seconds)")
                self.service.has_given_up = True
                self.service.clients.stop_listening()
                requests.wait_for_accepted(_FINAL_REPLY_SECONDS)
            exit_at_once(0)
