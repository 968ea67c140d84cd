"""How a command ends: its exit status, its last words, and Ctrl-C."""

import _thread
import signal
import sys
import threading
from types import FrameType

DIFFERENT = 1  # also Python's own status after a bug
MISTAKE = 2
NOT_ESTIMABLE = 3

_received: list[int] = []


def complain(error: BaseException) -> None:
    from pafflow.tasks.reporting.terminal import plain

    print(f"Error: {plain(str(error))}", file=sys.stderr, flush=True)


def stop_on_signals() -> None:
    """Have a request to end unwind the stack as Ctrl-C does, so that servers stop and drafts are removed."""
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        number = getattr(signal, name, None)
        if number and (name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN):  # `nohup` stays in force
            signal.signal(number, _stop)
    sys.unraisablehook = _stop_again


def _stop(number: int, frame: FrameType | None) -> None:
    _received.append(number)
    raise KeyboardInterrupt


def _stop_again(unraisable: "sys.UnraisableHookArgs") -> None:
    """Python prints and drops an exception that lands in a finalizer, so such a Ctrl-C is sent once more."""
    if not _received:
        sys.__unraisablehook__(unraisable)
    elif unraisable.exc_type is KeyboardInterrupt:
        again = threading.Timer(0.05, _thread.interrupt_main)
        again.daemon = True
        again.start()


def stopped_by() -> int | None:
    """The signal that was received, if any. Libraries turn Ctrl-C into errors of their own, so ask this first."""
    return _received[0] if _received else None
