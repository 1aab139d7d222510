"""The `ryu-manager` command: Ryu's own, made to start on today's Python and to stop cleanly."""

from __future__ import annotations

import signal
import socket
import sys

import eventlet

from ncp_ryu.errors import NcpError


def main() -> None:
    # Patch before Ryu's imports make locks and sockets of the blocking kind.
    eventlet.monkey_patch(all=True, thread="--enable-debugger" not in sys.argv)
    from eventlet import wsgi

    if not hasattr(wsgi, "ALREADY_HANDLED"):  # Ryu 4.34 imports it
        wsgi.ALREADY_HANDLED = object()
    try:
        from ryu.cmd import manager

        _stop_on_signals()
        manager.main(prog="ryu-manager")
    except KeyboardInterrupt:
        pass
    except (NcpError, ModuleNotFoundError) as error:
        print(f"ryu-manager: {error}", file=sys.stderr)
        sys.exit(error.status if isinstance(error, NcpError) else 2)


def _stop_on_signals() -> None:
    """Turn Ctrl-C and SIGTERM into a KeyboardInterrupt in the main thread, which closes the apps.

    Raised from a handler, it would land in whichever green thread was running. Ryu would log it,
    let that thread die and carry on.
    """
    main_thread = eventlet.getcurrent()
    reader, writer = socket.socketpair()
    signal.set_wakeup_fd(writer.detach(), warn_on_full_buffer=False)
    signal.signal(signal.SIGTERM, lambda *_: None)
    # A second Ctrl-C ends even a process that is stuck.
    signal.signal(signal.SIGINT, lambda *_: signal.signal(signal.SIGINT, signal.SIG_DFL))

    def wait() -> None:
        while reader.recv(1)[0] not in (signal.SIGINT, signal.SIGTERM):
            pass
        eventlet.kill(main_thread, KeyboardInterrupt)

    eventlet.spawn(wait)


if __name__ == "__main__":
    main()
