"""uint8 patches [N,224,224,3] -> float32 vectors [N,D]: weights, engines and batching. Not a public API."""

import os
import sys

# Importing openvino sends an analytics event unless this module is missing; it then uses a stub.
sys.modules.setdefault("openvino_telemetry", None)  # type: ignore[arg-type]
os.environ.setdefault("HF_HUB_DISABLE_TELEMETRY", "1")
# google-cloud-storage would look up each bucket in a background thread, for tracing that we do not use.
os.environ.setdefault("DISABLE_GCS_PYTHON_CLIENT_OTEL_BUCKET_METADATA", "true")
os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "1")  # warnings and errors
