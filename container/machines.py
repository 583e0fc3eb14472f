"""Which of Vertex AI's machine types hold exactly one of each GPU."""

from container.shell import DeploymentError

_FOR_CPU = "n1-standard-4"
_BUILT_AROUND_GPUS = ("a2-", "a3-", "a4-", "a4x-", "g2-", "g4-")


def _n1(most_cpus: int) -> list[str]:
    sizes = [each for each in (4, 2, 8, 16, 32) if each <= most_cpus]
    return [f"n1-{kind}-{size}" for kind in ("standard", "highmem", "highcpu") for size in sizes]


# The first of each is the default. On N1, the number of GPUs caps the number of CPUs.
_WITH_ONE = {
    "nvidia-tesla-t4": _n1(32),
    "nvidia-tesla-p4": _n1(16),
    "nvidia-tesla-p100": _n1(16),
    "nvidia-tesla-v100": _n1(8),
    "nvidia-l4": [f"g2-standard-{size}" for size in (4, 8, 12, 16, 32)],
    "nvidia-tesla-a100": ["a2-highgpu-1g"],
    "nvidia-a100-80gb": ["a2-ultragpu-1g"],
    "nvidia-h100-80gb": ["a3-highgpu-1g"],
}


def machine_for(accelerator: str | None, asked: str | None) -> str:
    """A GPU that is not in the table is left for Vertex AI to judge, since new ones keep coming."""
    known = ", ".join(_WITH_ONE)
    if accelerator is None:
        if asked and asked.startswith(_BUILT_AROUND_GPUS):
            raise DeploymentError(f"{asked} comes with a GPU. Name it with --accelerator, such as one of {known}.")
        return asked or _FOR_CPU
    if not (fitting := _WITH_ONE.get(accelerator)):
        if not asked:
            raise DeploymentError(f"No machine is known for {accelerator}. Give --machine-type, or one of {known}.")
        return asked
    if asked and asked not in fitting:
        raise DeploymentError(
            f"{asked} does not go with one {accelerator}. Leave out --machine-type, or give {', '.join(fitting)}."
        )
    return asked or fitting[0]
