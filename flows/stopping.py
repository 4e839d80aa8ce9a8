"""Stopping promptly on Ctrl-C or SIGTERM, and leaving no process behind."""

import os
import select
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

SIGNALS = [signal.SIGINT, signal.SIGTERM]
if sys.platform == "win32":  # which cannot catch a termination, but sends this for Ctrl-Break
    SIGNALS.append(signal.SIGBREAK)
PATIENCE = 8  # seconds for an orderly stop. Nothing is lost by a forced one: every step survives a kill.
STOPPED = "Stopped."
AGAIN = b"\0"  # no signal's number


@contextmanager
def stoppable() -> Iterator[None]:
    """Any of the signals raises KeyboardInterrupt in the block. If that is not enough, the process is ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Python runs a handler only between bytecodes, but writes to this socket at once, even deep inside Polars.
    heard, told = socket.socketpair()
    told.setblocking(False)
    finished, complain = threading.Event(), sys.unraisablehook

    def catch_swallowed(unraisable: "sys.UnraisableHookArgs") -> None:
        """A handler may run inside a finaliser or a callback of the garbage collector, which cannot raise."""
        if issubclass(unraisable.exc_type, Exception):
            complain(unraisable)
        else:
            with suppress(OSError):
                told.send(AGAIN)

    guard = threading.Thread(target=_enforce, args=(heard, finished), daemon=True)
    guard.start()
    handlers = {number: signal.signal(number, signal.default_int_handler) for number in SIGNALS}
    wakeup = signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)
    sys.unraisablehook = catch_swallowed
    try:
        yield
    finally:
        finished.set()
        signal.set_wakeup_fd(wakeup)
        told.close()
        guard.join()
        heard.close()
        sys.unraisablehook = complain
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _enforce(heard: socket.socket, finished: threading.Event) -> None:
    while (number := heard.recv(1)) and number[0] not in SIGNALS:
        pass
    if not number:
        return
    deadline = time.monotonic() + PATIENCE
    while not finished.is_set() and (left := deadline - time.monotonic()) > 0:
        if select.select([heard], [], [], left)[0] and heard.recv(1) == AGAIN and not finished.wait(0.05):
            _interrupt(signal.Signals(number[0]))
    orderly = finished.is_set()
    _kill_descendants()
    if not orderly:
        show_cursor = "\x1b[?25h\n" if sys.stderr.isatty() else ""
        os.write(2, f"{show_cursor}{STOPPED}\n".encode())
        os._exit(1)


def _interrupt(number: signal.Signals) -> None:
    """In the main thread, so that a wait there ends too."""
    if sys.platform == "win32":
        signal.raise_signal(number)
    else:
        signal.pthread_kill(threading.main_thread().ident or 0, number)


def _kill_descendants() -> None:
    """Python's resource tracker is spared: it frees the others' semaphores, and ends when they have."""
    import psutil

    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "multiprocessing.resource_tracker" not in " ".join(child.cmdline()):
                child.kill()
