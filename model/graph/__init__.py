"""Compiles any TensorFlow export for OpenVINO: HLO -> a small graph of our own -> rewrites -> OpenVINO."""
