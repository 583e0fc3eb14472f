"""Measurements of speed, memory and accuracy. Not tests, and not installed: run `make bench`."""

import pathembed.model  # noqa: F401  (turns OpenVINO's telemetry off)
