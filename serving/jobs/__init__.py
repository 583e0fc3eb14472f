"""DICOM Application Request: jobs that a hospital's orchestrator posts, kept in a durable queue."""
