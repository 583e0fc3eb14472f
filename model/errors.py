"""What can go wrong with a model."""


class ModelError(Exception):
    """The model cannot be loaded or run. The message names the remedy."""


class NotCompilableError(ModelError):
    """OpenVINO cannot serve this model faithfully; TensorFlow may."""


class EngineFaultError(ModelError):
    """The engine is stuck or fails on any input. Only a new process can mend that."""


class AbandonedError(Exception):
    """The caller left, so its remaining patches were dropped."""
