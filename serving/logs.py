"""Where log lines go."""

import logging

_OURS = ("serving", "pathology", "dicom_io", "model")


def configure() -> None:
    """Only our own loggers are heard: libraries log URLs and DICOM values, which may identify a patient."""
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    logging.getLogger().addHandler(logging.NullHandler())
    for name in (*_OURS, "pathembed"):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(logging.INFO)
