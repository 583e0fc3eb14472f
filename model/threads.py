"""How many threads compute at once in this process: --threads, else the cores that it may really use."""

import contextlib
import functools
import math
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_VISIBLE_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
_chosen: int | None = None


def choose(threads: int | None) -> None:
    """For the whole process, as the libraries' own settings are. None follows the cores and the quota."""
    global _chosen
    before, _chosen = _chosen or _VISIBLE_CORES, threads or usable_cores()
    if _chosen != before:  # or a program that calls us would lose its own setting for nothing
        import cv2
        import threadpoolctl

        cv2.setNumThreads(_chosen)
        threadpoolctl.threadpool_limits(_chosen, "blas")


def count() -> int:
    return _chosen or usable_cores()


def limit() -> int | None:
    """The count for a library that goes by the cores it sees. None where its own choice is right."""
    return count() if count() != _VISIBLE_CORES else None


@functools.cache
def usable_cores(root: Path = Path("/")) -> int:
    """A container sees all of its host's cores. Threads beyond its quota get all of them paused in turn."""
    return min([_VISIBLE_CORES, *(math.ceil(each) for each in cpu_quotas(root))])


def cpu_quotas(root: Path) -> Iterator[float]:
    """In cores: those of our control group and of the groups above it, in cgroup v2 and v1."""
    for group in _groups(root):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):  # no quota is "max" in v2, and -1 in v1
                quota, period = map(int, " ".join((group / name).read_text() for name in names).split())
                if quota > 0 and period > 0:
                    yield quota / period


def _groups(root: Path) -> Iterator[Path]:
    """The formats are those of cgroups(7) and proc_pid_mountinfo(5)."""
    with contextlib.suppress(OSError, ValueError):
        memberships, mounts = (
            (root / "proc/self" / name).read_text(errors="replace").splitlines() for name in ("cgroup", "mountinfo")
        )
        own = {
            controller: PurePosixPath(path)
            for _, controllers, path in (line.split(":", 2) for line in memberships)
            for controller in controllers.split(",")
        }
        for line in mounts:
            _, _, _, top, mount_point, *_, kind, _, options = line.split(" ")
            has_quotas = kind == "cgroup2" or (kind == "cgroup" and "cpu" in options.split(","))
            if has_quotas and (path := own.get("cpu" if kind == "cgroup" else "")):  # v2 names no controller
                # A container's mount often begins at its own group, whose path is still given from the host's top.
                below = path.relative_to(top) if path.is_relative_to(top) else PurePosixPath()
                yield from (root / mount_point.lstrip("/") / each for each in (below, *below.parents))
