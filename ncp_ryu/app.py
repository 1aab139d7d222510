"""The Ryu app: `ryu-manager ncp_ryu.app`. It wires Ryu's events and sockets to the controller."""

from __future__ import annotations

import socket
import sys
from contextlib import ExitStack, closing, suppress
from functools import partial
from typing import Any

import ncp_ryu.openflow  # noqa: F401  (makes Ryu importable)
from ncp_ryu.control.store.store import Store

# isort: split
from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.ofproto import ofproto_v1_3

from ncp_ryu import settings, startup
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.controller import Controller
from ncp_ryu.errors import NcpError
from ncp_ryu.northbound import sockets
from ncp_ryu.northbound.methods import Methods
from ncp_ryu.northbound.server import Server
from ncp_ryu.openflow import decoder
from ncp_ryu.openflow.channel import MESSAGES, Channel
from ncp_ryu.openflow.listening import reserve_openflow_ports
from ncp_ryu.runtime import green
from ncp_ryu.runtime.offload import Offload
from ncp_ryu.web.server import WebServer


class ChainPlacement(RyuApp):  # type: ignore[misc]
    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._held = ExitStack()
        self._channels: dict[Any, Channel] = {}
        self._bell = green.Bell()
        decoder.spare_ryu(lambda dp, xid: dp in self._channels and self._channels[dp].awaits(xid))
        try:
            config, address = startup.read_config(), settings.socket_address()
            http = settings.http_address()
            startup.allow_many_connections()
            green.collect_seldom()
            folder = startup.lock_state_folder(self._held)
            reserve_openflow_ports(self.CONF, self._held)
            loop = self._held.enter_context(closing(Loop(self._bell.ring)))
            offload = self._held.enter_context(closing(Offload(loop)))
            store = self._held.enter_context(closing(Store(loop, folder / "ncp.db")))
            self._controller = Controller(loop, config, store, offload)
            methods, token, tls = Methods(self._controller), settings.token(), sockets.tls_context()
            listener = sockets.listen(address, "NCP_SOCKET", self._held)
            self._jobs = {
                "loop": partial(green.run, loop, self._bell),
                "socket": partial(Server(methods, token, tls).serve, listener),
            }
            if http:
                listener = sockets.listen(http, "NCP_HTTP", self._held)
                self._jobs["http"] = partial(
                    WebServer(methods, token, tls, http.host).serve, listener
                )
        except NcpError as error:
            self._held.close()
            print(
                f"ncp-ryu: {error}", file=sys.stderr
            )  # a stock ryu-manager would show a traceback
            sys.exit(error.status)
        self.logger.info("ncp-ryu takes requests on %s", address)
        if http:
            url = str(http).replace("tcp:", "https://" if tls else "http://", 1)
            self.logger.info("ncp-ryu serves its dashboard, REST and metrics on %s", url)

    def start(self) -> None:
        super().start()
        for task, job in self._jobs.items():
            thread = hub.spawn(green.supervise, self._controller.loop, task, job)
            self._held.callback(hub.kill, thread)

    def close(self) -> None:
        """Rules and functions stay as they are, so traffic goes on until the next start."""
        self._held.close()

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])  # type: ignore[untyped-decorator]
    def _state_changed(self, event: Any) -> None:
        datapath = event.datapath
        if event.state == MAIN_DISPATCHER:
            self._connect(datapath)
        elif datapath in self._channels:
            self._channels[datapath].close("it closed the connection")

    @set_ev_cls(MESSAGES, MAIN_DISPATCHER)  # type: ignore[untyped-decorator]
    def _message(self, event: Any) -> None:
        if channel := self._channels.get(event.msg.datapath):
            channel.receive(event.msg)

    def _connect(self, datapath: Any) -> None:
        bell = green.Bell()

        def hang_up() -> None:
            del self._channels[datapath]
            hub.spawn(hub.kill, writer)  # it may be stuck in `send`
            with suppress(OSError):
                datapath.socket.shutdown(socket.SHUT_RDWR)

        def write() -> None:
            try:
                green.pump(channel.take, datapath.send, bell, lambda: channel.closed)
            except Exception as error:  # what was not sent is found when the switch returns
                self._controller.loop.report("switch writer", error)
                channel.close("we could not write to it")

        channel = self._channels[datapath] = Channel(self._controller, datapath, bell.ring, hang_up)
        writer = hub.spawn(write)
