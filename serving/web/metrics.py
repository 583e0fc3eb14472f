"""What Prometheus reads at /metrics. No label holds anything that a caller wrote."""

import contextlib
import functools
from collections.abc import Callable

import flask
import prometheus_client as prometheus

_SECONDS = (0.001, 0.005, 0.02, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800)


class Metrics:
    def __init__(self) -> None:
        self.registry = registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=registry)
        prometheus.disable_created_metrics()  # type: ignore[no-untyped-call]

        def counter(name: str, meaning: str, *labels: str) -> prometheus.Counter:
            return prometheus.Counter(f"pathembed_{name}", meaning, labels, registry=registry)

        def histogram(name: str, meaning: str, buckets: tuple[float, ...], *labels: str) -> prometheus.Histogram:
            return prometheus.Histogram(f"pathembed_{name}", meaning, labels, registry=registry, buckets=buckets)

        self.requests = counter("requests", "HTTP requests answered.", "route", "status")
        self.errors = counter("errors", "Instances and requests that failed, by error code.", "code")
        self.jobs_ended = counter("jobs_ended", "Jobs that ended, by their status code.", "code")
        self.request_seconds = histogram(
            "request_seconds", "From a request's head to its reply's end.", _SECONDS, "route"
        )
        self._patches = counter("patches", "Patches given to the engine, for requests and jobs.")
        self._batches = histogram("batch_size", "Patches in a batch.", (1, 2, 4, 8, 16, 32, 64, 128, 256))
        self._stage = functools.cache(
            histogram("stage_seconds", "Time in each stage of the work.", _SECONDS, "stage").labels
        )

    def gauge(self, name: str, meaning: str, read: Callable[[], float]) -> None:
        prometheus.Gauge(f"pathembed_{name}", meaning, registry=self.registry).set_function(read)

    def timed(self, stage: str) -> contextlib.AbstractContextManager[object]:
        return self._stage(stage).time()

    def observe_stage(self, stage: str, seconds: float) -> None:
        self._stage(stage).observe(seconds)

    def observe_batch(self, patches: int, waited: float, seconds: float) -> None:
        self._patches.inc(patches)
        self._batches.observe(patches)
        self.observe_stage("queue", waited)
        self.observe_stage("encode", seconds)


def blueprint(metrics: Metrics) -> flask.Blueprint:
    routes = flask.Blueprint("metrics", __name__)

    @routes.get("/metrics")
    def read() -> flask.Response:
        text = prometheus.generate_latest(metrics.registry)
        return flask.Response(text, content_type="text/plain; version=0.0.4; charset=utf-8")

    return routes
