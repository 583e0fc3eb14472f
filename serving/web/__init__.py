"""What all routes share: the app, who may call, a request's context, bodies, admission, metrics, OpenAPI."""
