"""`ncp controller`: `ryu-manager ncp_ryu.app`, on loopback unless told otherwise."""

from __future__ import annotations

import os
import sys

import click


@click.command("controller", context_settings={"ignore_unknown_options": True})
@click.option(
    "--listen",
    metavar="ADDRESS",
    default="127.0.0.1",
    show_default=True,
    help="Where to listen for switches.",
)
@click.option(
    "--port", type=click.IntRange(1, 65535), help="The OpenFlow port.  [default: 6653 and 6633]"
)
@click.option("--config", metavar="FILE", help="The controller's YAML file (NCP_CONFIG).")
@click.option("--socket", metavar="ADDRESS", help="unix:PATH or tcp:HOST:PORT (NCP_SOCKET).")
@click.option("--state-dir", metavar="FOLDER", help="Where to keep data (NCP_STATE_DIR).")
@click.argument("ryu", nargs=-1, type=click.UNPROCESSED, metavar="[RYU FLAGS AND APPS]...")
def command(
    listen: str,
    port: int | None,
    config: str | None,
    socket: str | None,
    state_dir: str | None,
    ryu: tuple[str, ...],
) -> None:
    """Run the controller. Further flags and apps go to ryu-manager.

    \b
    Examples:
      ncp controller --config network.yaml
      ncp controller --port 6654 --verbose ryu.app.ofctl_rest
    """
    given = {"NCP_CONFIG": config, "NCP_SOCKET": socket, "NCP_STATE_DIR": state_dir}
    os.environ.update({name: value for name, value in given.items() if value})
    flags = ["--ofp-listen-host", listen, "--wsapi-host", "127.0.0.1"]
    if port:
        flags += ["--ofp-tcp-listen-port", str(port), "--ofp-ssl-listen-port", str(port)]
    # A new interpreter, because eventlet must patch the standard library before anything uses it.
    launcher = [sys.executable, "-m", "ncp_ryu.openflow.launcher"]
    os.execv(sys.executable, [*launcher, "--app-lists", "ncp_ryu.app", *flags, *ryu])
