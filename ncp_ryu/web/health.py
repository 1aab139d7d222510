"""What `/healthz` shows."""

from __future__ import annotations

from typing import Literal, Optional

from pydantic import Field

from ncp_ryu.northbound.office import Office
from ncp_ryu.web.results import Result


class Health(Result):
    status: Literal["ok"]
    role: Optional[Literal["leader", "standby"]] = Field(None, description="Only with etcd")
    quorum: Optional[bool] = Field(None, description="Whether etcd answers; only with etcd")


async def health(office: Office) -> object:
    """It runs on the loop, so an answer shows that the loop turns."""
    if not (standing := office.standing):
        return {"status": "ok"}
    role = "leader" if office.leads else "standby"
    return {"status": "ok", "role": role, "quorum": standing.quorum}
