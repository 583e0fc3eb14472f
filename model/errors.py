"""What can go wrong with a model."""


class ModelError(Exception):
    """The model cannot be loaded or run. The message names the remedy."""


class NotCompilableError(ModelError):
    """The model cannot be translated faithfully; TensorFlow may serve it as it was saved."""


class GpuError(ModelError):
    """One GPU cannot run the model; another, or the CPU, may."""

    def __init__(self, number: int, cause: str) -> None:
        super().__init__(cause)
        self.number = number


class EngineFaultError(ModelError):
    """The engine is stuck or fails on any input. Only a new process can mend that."""


class AbandonedError(Exception):
    """The caller left, so its remaining patches were dropped."""
