"""Signal handling, which makes sure that Ctrl-C and SIGTERM end a run.

Both raise KeyboardInterrupt, so that workers stop and temporary files are removed. That alone is
not enough: Python cannot raise it inside compiled code, a library may catch it, and other threads
may keep the process alive. A watchdog thread therefore ends the process after a grace period.
"""

import os
import signal
import sys
import threading
import time
from contextlib import suppress
from functools import cache

STOP_SIGNALS = (signal.SIGINT, signal.SIGTERM)
INTERRUPTED = 130
"""The exit code of an interrupted run."""
GRACE = 2.0
"""The time allowed for cleaning up, in seconds. `docker stop` allows ten."""

_interrupted = threading.Event()
reported = threading.Event()
"""Set once the run has printed its final message, so that the watchdog prints none."""


def _interrupt(*_: object) -> None:
    """Raise KeyboardInterrupt only once, because a second one would abort the clean-up."""
    if not _interrupted.is_set():
        _interrupted.set()
        raise KeyboardInterrupt


def _watchdog(signals: int) -> None:
    while os.read(signals, 1)[0] not in STOP_SIGNALS:
        pass
    time.sleep(GRACE)
    with suppress(OSError):
        if not reported.is_set():
            os.write(2, b"error: interrupted\n")
    os._exit(INTERRUPTED)


def _reset_in_child() -> None:
    """Keep a signal to a forked worker from waking its parent's watchdog."""
    signal.set_wakeup_fd(-1)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


@cache
def install() -> None:
    """Install the handlers. SIGINT needs one too, because a shell's background job ignores it."""
    if sys.platform == "win32":  # Windows cannot catch or delay termination
        return
    for stop in STOP_SIGNALS:
        signal.signal(stop, _interrupt)
    signals, wakeup = os.pipe()
    os.set_blocking(wakeup, False)
    signal.set_wakeup_fd(wakeup, warn_on_full_buffer=False)
    os.register_at_fork(after_in_child=_reset_in_child)
    threading.Thread(target=_watchdog, args=(signals,), daemon=True).start()
