"""Whether the service is up, and whether it can embed."""

import flask

from serving.bodies import json_response
from serving.service import Service


def blueprint(service: Service) -> flask.Blueprint:
    routes = flask.Blueprint("health", __name__)

    @routes.get("/health/live")
    def live() -> flask.Response:
        return json_response({"status": "LIVE"})

    @routes.get("/health")
    @routes.get("/health/ready")
    def ready() -> flask.Response:
        return json_response({"status": (state := service.state)}, 200 if state == "READY" else 503)

    if service.platform.health_route:
        routes.add_url_rule(service.platform.health_route, view_func=ready)
    return routes
