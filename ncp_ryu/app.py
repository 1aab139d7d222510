"""The Ryu app: `ryu-manager ncp_ryu.app`. It wires Ryu's events and sockets to the controller."""

from __future__ import annotations

import socket
import sys
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from typing import Any, Callable

import ncp_ryu.openflow  # noqa: F401  (makes Ryu importable)

# isort: split
from ryu.base.app_manager import RyuApp
from ryu.controller import ofp_event
from ryu.controller.handler import DEAD_DISPATCHER, MAIN_DISPATCHER, set_ev_cls
from ryu.lib import hub
from ryu.ofproto import ofproto_v1_3

from ncp_ryu import settings, startup
from ncp_ryu.control.base.loop import Loop
from ncp_ryu.control.controller import Controller
from ncp_ryu.control.store import sqlite
from ncp_ryu.control.store.backend import Backend
from ncp_ryu.control.store.store import Store
from ncp_ryu.errors import NcpError
from ncp_ryu.northbound import sockets
from ncp_ryu.northbound.methods import Methods
from ncp_ryu.northbound.server import Server
from ncp_ryu.openflow import intake
from ncp_ryu.openflow.connections import Connections
from ncp_ryu.openflow.listening import let_all_switches_queue, reserve_openflow_ports
from ncp_ryu.runtime import green
from ncp_ryu.runtime.offload import Offload
from ncp_ryu.runtime.term import Term
from ncp_ryu.standby.address import from_environment
from ncp_ryu.standby.election import Election
from ncp_ryu.web.server import WebServer


class ChainPlacement(RyuApp):  # type: ignore[misc]
    OFP_VERSIONS = (ofproto_v1_3.OFP_VERSION,)

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._held, bell = ExitStack(), green.Bell()
        self._loop = self._held.enter_context(closing(Loop(bell.ring)))
        self._methods, self._switches = Methods(self._loop), Connections()
        self._jobs: dict[str, Callable[[], None]] = {"loop": partial(green.run, self._loop, bell)}
        intake.intercept(self._switches.receive)
        let_all_switches_queue()
        try:
            self._open()
        except NcpError as error:  # a stock ryu-manager would show a traceback
            self._held.close()
            print(f"ncp-ryu: {error}", file=sys.stderr)
            sys.exit(error.status)

    def start(self) -> None:
        super().start()
        for task, job in self._jobs.items():
            self._held.callback(green.end, hub.spawn(green.supervise, self._loop, task, job))

    def close(self) -> None:
        """Rules and functions stay as they are, so traffic goes on until the next start."""
        self._held.close()

    def _open(self) -> None:
        held, methods = self._held, self._methods
        self._config, etcd = startup.read_config(), from_environment()
        address, http = settings.socket_address(), settings.http_address()
        startup.allow_many_connections()
        green.collect_seldom()
        folder = startup.lock_state_folder(held)
        reserve_openflow_ports(self.CONF, held)
        if etcd:
            title = f"{address} on {socket.gethostname()}"
            election = Election(etcd, title, folder, methods.office.stand_by, self._term)
            self._jobs["election"] = election.run
        else:
            held.enter_context(self._lead(self._loop, sqlite.Sqlite(folder / sqlite.FILE), None))
        token, tls = settings.token(), sockets.tls_context()
        listener = sockets.listen(address, "NCP_SOCKET", held)
        self._jobs["socket"] = partial(Server(methods, token, tls).serve, listener)
        if http:
            listener = sockets.listen(http, "NCP_HTTP", held)
            self._jobs["http"] = partial(WebServer(methods, token, tls, http.host).serve, listener)
        self.logger.info("ncp-ryu takes requests on %s", address)
        if http:
            url = str(http).replace("tcp:", "https://" if tls else "http://", 1)
            self.logger.info("ncp-ryu serves its dashboard, REST and metrics on %s", url)

    @contextmanager
    def _lead(self, loop: Loop, backend: Backend, term: Term | None) -> Iterator[None]:
        """Make a controller from the stored records, and give it the switches and the requests."""
        with closing(Offload(loop)) as offload, closing(Store(loop, backend)) as store:
            controller = Controller(loop, self._config, store, offload)
            with self._switches.lead(controller, term), self._methods.office.lead(controller, term):
                yield

    @contextmanager
    def _term(self, backend: Backend, term: Term) -> Iterator[None]:
        """A term has a loop of its own, so that all its work ends with it."""
        bell = green.Bell()
        with closing(Loop(bell.ring)) as loop:
            loop.failures = self._loop.failures
            with self._lead(loop, backend, term):
                thread = hub.spawn(green.run, loop, bell, term)
                try:
                    yield
                finally:
                    green.end(thread)

    @set_ev_cls(ofp_event.EventOFPStateChange, [MAIN_DISPATCHER, DEAD_DISPATCHER])  # type: ignore[untyped-decorator]
    def _state_changed(self, event: Any) -> None:
        if event.state == MAIN_DISPATCHER:
            self._switches.opened(event.datapath)
        else:
            self._switches.closed(event.datapath)
