"""Runs the soak, and judges it."""

import contextlib
import statistics
import sys
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

from benchmarks.health import timing_health
from benchmarks.rig import Rig, resident_megabytes
from benchmarks.soak.clients import SIDE, Client
from benchmarks.soak.hospital import Hospital, silent_pacs
from benchmarks.soak.jobs import Orchestrator
from benchmarks.stand_ins import store

_CLIENTS = 50
_ORCHESTRATORS = 6
_MOST_GROWTH = 1.1  # from the run's second fifth to its last


def _left_by_jobs(data: Path) -> int:
    time.sleep(2)  # a job's folder goes once its call-back has been answered
    return len([*data.glob("jobs/*"), *data.glob("incoming/*")])


def run_soak(rig: Rig, minutes: float) -> None:
    series, counts, memory = store.series_url(f"{rig.store}/unreliable", SIDE, SIDE), Counter[str](), []
    store.pixels_at(SIDE, 0, 0, 1, 1)  # draws the tiles once, before the clients all would
    with contextlib.ExitStack() as stack:
        hospital, pacs = stack.enter_context(Hospital()), stack.enter_context(silent_pacs())
        stack.callback(hospital.shutdown)
        flags = ["--precision", "float32", "--store-timeout", "5", "--job-retry-seconds", "60"]
        server = stack.enter_context(rig.ours("free", *flags))
        health = stack.enter_context(timing_health(server.address))
        pool = stack.enter_context(ThreadPoolExecutor(_CLIENTS + _ORCHESTRATORS))
        deadline = time.monotonic() + 60 * minutes
        clients = [pool.submit(Client(n, server, series).run, deadline) for n in range(_CLIENTS)]
        orchestrators = [Orchestrator(n, server.url, hospital, pacs) for n in range(_ORCHESTRATORS)]
        clients += [pool.submit(each.run, deadline) for each in orchestrators]
        while time.monotonic() < deadline:
            memory.append(resident_megabytes(server.process))
            time.sleep(1)
        for each in clients:
            counts += each.result()
        counts["FAULT files left by jobs"] = _left_by_jobs(rig.folder / "data")
        counts["FAULT errors in the log"] = server.log.read_text().count('"severity": "ERROR"')
    fifths = [statistics.median(each) for each in np.array_split(memory, 5)]
    counts["FAULT memory grew"] = int(fifths[-1] > _MOST_GROWTH * fifths[1])
    print(f"soak        {minutes:g} minutes, {_CLIENTS} clients, {_ORCHESTRATORS} orchestrators")
    print("\n".join(f"  {count:>9,}  {name}" for name, count in sorted(counts.items()) if count))
    print(
        f"  memory in each fifth of the run: {', '.join(f'{each:.0f}' for each in fifths)} MB; peak {max(memory):.0f}"
    )
    print(f"  slowest job: {max(each.longest for each in orchestrators):.0f} s")
    print(f"  /health: median {1000 * statistics.median(health):.0f} ms, slowest {1000 * max(health):.0f} ms")
    if any(count for name, count in counts.items() if name.startswith("FAULT")):
        sys.exit("The soak failed.")
