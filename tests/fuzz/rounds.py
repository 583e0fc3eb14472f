"""Runs a parser on many inputs, and reports each kind of fault once.

FUZZ_ROUNDS multiplies the number of inputs, and FUZZ_SEED chooses others. An input depends only on the seed, the
test and its round, so a fault comes back with the same two variables. `pytest -s` shows the counts.
"""

import contextlib
import faulthandler
import math
import os
import random
import reprlib
import resource
import signal
import sys
import time
import traceback
import warnings

import psutil

_ROUNDS, _SEED = float(os.environ.get("FUZZ_ROUNDS", "1")), os.environ.get("FUZZ_SEED", "0")
_SPARE_BYTES = 1 << 30  # no input here has a right to more
_HANG_SECONDS = 20  # of processor time, where an input takes milliseconds


class _Hang(BaseException):
    """Passes through `except Exception`."""


def fuzz(rounds, make, parse, refusals):
    """`parse` must return for some of what `make(random)` gives, and raise one of `refusals` for the rest."""
    name = os.environ["PYTEST_CURRENT_TEST"].rpartition("::")[2].removesuffix(" (call)")
    accepted, refused, faults, watched_since = 0, 0, {}, -math.inf
    with _guarded():
        for number in range(max(rounds, round(rounds * _ROUNDS))):
            given = make(random.Random(f"{_SEED} {name} {number}"))
            signal.setitimer(signal.ITIMER_PROF, _HANG_SECONDS)
            if time.monotonic() > watched_since + 1:  # for a loop in C; not for each input, as it starts a thread
                faulthandler.dump_traceback_later(10 * _HANG_SECONDS, exit=True, file=sys.__stderr__)
                watched_since = time.monotonic()
            try:
                parse(given)
                accepted += 1
            except (Exception, _Hang) as error:
                if isinstance(error, refusals) and not _ran_out_of_memory(error):
                    refused += 1
                    continue
                place = traceback.extract_tb(error.__traceback__)[-1]
                story = "".join(traceback.format_exception(error, limit=-6))
                faults.setdefault(
                    (type(error), place.filename, place.lineno), f"Round {number}: {reprlib.repr(given)}\n{story}"
                )
    print(f"\n{name}: {accepted} accepted, {refused} refused")
    if faults:
        raise AssertionError(f"With FUZZ_SEED={_SEED}:\n\n" + "\n".join(faults.values()))
    assert accepted and refused


@contextlib.contextmanager
def bounded_memory():
    """Makes a huge allocation fail, even one whose pages would never be touched."""
    before = resource.getrlimit(resource.RLIMIT_AS)
    resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + _SPARE_BYTES, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_AS, before)


@contextlib.contextmanager
def _guarded():
    def give_up(*_):
        raise _Hang

    handler = signal.signal(signal.SIGPROF, give_up)
    try:
        with bounded_memory(), warnings.catch_warnings():
            # Raised as errors, pydicom's and Pillow's warnings would refuse inputs that the product goes on with.
            warnings.simplefilter("ignore", UserWarning)
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, handler)
        faulthandler.cancel_dump_traceback_later()


def _ran_out_of_memory(error):
    return error is not None and (isinstance(error, MemoryError) or _ran_out_of_memory(error.__context__))
