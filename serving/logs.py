"""Where log lines go."""

import logging
import sys
import warnings

_OURS = ("serving", "pathology", "dicom_io", "model")


class _Stderr(logging.Handler):
    """Writes to whatever standard error is now, which a progress bar replaces while it shows."""

    def emit(self, record: logging.LogRecord) -> None:
        print(self.format(record).rstrip(), file=sys.stderr, flush=True)


def configure() -> None:
    """Only our own loggers are heard: libraries log URLs and DICOM values, which may identify a patient."""
    warnings.filterwarnings("ignore", module="pydicom|pynetdicom|highdicom")
    handler = _Stderr()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s", "%H:%M:%S"))
    logging.getLogger().addHandler(logging.NullHandler())
    for name in (*_OURS, "pathembed"):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [handler], False
        logger.setLevel(logging.INFO)
