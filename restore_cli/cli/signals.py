"""Ctrl-C and SIGTERM always end a run.

Either raises KeyboardInterrupt, so that workers stop and partial files go. But Python raises it
only between two steps of the main thread, a library may swallow it, and other threads may keep
the process alive. So a watchdog ends whatever is left after a moment.
"""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from functools import cache

STOPS = (signal.SIGINT, signal.SIGTERM)
INTERRUPTED = 130
"""The exit code."""
GRACE = 2.0
"""Seconds to clean up in: well within the ten that `docker stop` allows."""

_interrupted = threading.Event()
reported = threading.Event()
"""Set once the run has had its last word."""


def _interrupt(*_: object) -> None:
    """Once only, as a second signal would cut the cleaning short."""
    if not _interrupted.is_set():
        _interrupted.set()
        raise KeyboardInterrupt


def _watch(signals: int) -> None:
    while os.read(signals, 1)[0] not in STOPS:
        pass
    time.sleep(GRACE)
    with suppress(OSError):
        if not reported.is_set():
            os.write(2, b"error: interrupted\n")
    os._exit(INTERRUPTED)


def _forget() -> None:
    """A worker's signals are its own."""
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


@cache
def install() -> None:
    """Ctrl-C's handler too, as a shell's background job inherits none."""
    if sys.platform == "win32":  # where termination cannot be caught or delayed
        return
    for stop in STOPS:
        signal.signal(stop, _interrupt)
    signals, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
    os.register_at_fork(after_in_child=_forget)
    threading.Thread(target=_watch, args=(signals,), daemon=True).start()
