"""Stopping promptly on Ctrl-C or SIGTERM, and leaving no process behind."""

import os
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress

SIGNALS = (signal.SIGINT, signal.SIGTERM)
PATIENCE = 8  # seconds for an orderly stop. Nothing is lost by a forced one: every step survives a kill.
STOPPED = "Stopped."


@contextmanager
def stoppable() -> Iterator[None]:
    """Either signal raises KeyboardInterrupt in the block. If that is not enough, the process is ended."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Python runs a handler only between bytecodes, but writes to this socket at once, even deep inside Polars.
    heard, told = socket.socketpair()
    told.setblocking(False)
    finished = threading.Event()
    guard = threading.Thread(target=_enforce, args=(heard, finished), daemon=True)
    guard.start()
    handlers = {number: signal.signal(number, signal.default_int_handler) for number in SIGNALS}
    wakeup = signal.set_wakeup_fd(told.fileno(), warn_on_full_buffer=False)
    try:
        yield
    finally:
        finished.set()
        signal.set_wakeup_fd(wakeup)
        told.close()
        guard.join()
        heard.close()
        for number, handler in handlers.items():
            signal.signal(number, handler)


def _enforce(heard: socket.socket, finished: threading.Event) -> None:
    while (number := heard.recv(1)) and number[0] not in SIGNALS:
        pass
    if not number:
        return
    orderly = finished.wait(PATIENCE)
    _kill_descendants()
    if not orderly:
        show_cursor = "\x1b[?25h\n" if sys.stderr.isatty() else ""
        os.write(2, f"{show_cursor}{STOPPED}\n".encode())
        os._exit(1)


def _kill_descendants() -> None:
    """Python's resource tracker is spared: it frees the others' semaphores, and ends when they have."""
    import psutil

    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.Error):
            if "multiprocessing.resource_tracker" not in " ".join(child.cmdline()):
                child.kill()
