"""A run as plain data, and as CSV."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ncp_ryu.errors import Refusal
from ncp_ryu.experiment.plan import Plan
from ncp_ryu.experiment.replay import Outcome, Run
from ncp_ryu.experiment.traffic import STEP
from ncp_ryu.model.units import ONE, plain
from ncp_ryu.study.reports import write_csv

Json = dict[str, Any]
_IN_EVERY_ROW = ("algorithm", "complete", "traffic_scale", "delay_emulated", "datapath")
_TRAFFIC = (
    *("offered_mbps", "throughput_mbps", "sent", "received"),
    *("loss", "longest_outage_s", "rtt_ms"),
)


def report(run: Run, plan: Plan) -> Json:
    """The run's figures, with its `chains` in the file's order, its `faults` and its `timeline`."""
    outcomes = [run.outcomes[each.name] for each in plan.requests if each.name in run.outcomes]
    chains = [_chain(outcome, plan) for outcome in outcomes]
    accepted = [chain for chain in chains if chain["accepted"]]
    sent, received = (sum(chain[key] for chain in accepted) for key in ("sent", "received"))
    offered, delivered = run.traffic.offered, run.traffic.delivered
    setups = [chain["setup_ms"] for chain in accepted]
    round_trips = [1000 * x for each in outcomes if each.flow for x in each.flow.round_trips]
    starts = [step * STEP for step in range(math.ceil(run.seconds / STEP))]
    return {
        "algorithm": run.algorithm,
        "complete": run.complete,
        "requests": len(chains),
        "accepted": len(accepted),
        "acceptance": len(accepted) / len(chains),
        "setup_ms": _percentile(setups, 50),
        "setup_p95_ms": _percentile(setups, 95),
        "offered_mbps": sum(offered.values()) / ONE / run.seconds,
        "throughput_mbps": sum(delivered.values()) / ONE / run.seconds,
        "rtt_ms": _percentile(round_trips, 50),
        "rtt_p95_ms": _percentile(round_trips, 95),
        "sent": sent,
        "received": received,
        "loss": _loss(sent, received),
        "seconds": run.seconds,
        "behind_s": run.behind,
        "traffic_scale": plan.scale,
        "delay_emulated": run.delay_emulated,
        "datapath": run.datapath,
        "chains": chains,
        "faults": [{"time_s": time, "fault": fault} for time, fault in run.faults],
        "timeline": [
            {
                "time_s": start,
                "offered_mbps": offered[step] / ONE / STEP,
                "throughput_mbps": delivered[step] / ONE / STEP,
                "loss": _loss(offered[step], delivered[step]),
            }
            for step, start in enumerate(starts)
        ],
    }


def conditions(report: Json) -> list[str]:
    """What a reader must know to judge a run's figures."""
    delay = "emulated" if report["delay_emulated"] else "NOT emulated (the kernel has no netem)"
    datapath = "kernel" if report["datapath"] == "kernel" else "userspace"
    return [
        f"Each chain was offered {100 * report['traffic_scale']:.3g}% of its bandwidth.",
        f"Link delay was {delay}; {datapath} datapath.",
    ]


def write(folder: Path, reports: Sequence[Json]) -> None:
    summaries = [{k: v for k, v in each.items() if not isinstance(v, list)} for each in reports]
    write_csv(folder / "summary.csv", summaries)
    for name, key in (("requests", "chains"), ("timeline", "timeline")):
        rows = [
            {"algorithm": None, **_flat(row), **{column: each[column] for column in _IN_EVERY_ROW}}
            for each in reports
            for row in each[key]
        ]
        write_csv(folder / f"{name}.csv", rows)


def _chain(outcome: Outcome, plan: Plan) -> Json:
    request, answer, flow = outcome.request, outcome.answer, outcome.flow
    source, destination = (plan.node(end.switch) for end in plan.ends(request))
    chain = {
        "name": request.name,
        "source": source,
        "destination": destination,
        "bandwidth": plain(request.demand.bandwidths[0]),
        "arrival": plain(request.time),
        "time_s": outcome.began,
        "accepted": flow is not None,
        "setup_ms": 1000 * outcome.seconds,
        **dict.fromkeys(("hosts", "paths", "delay_ms", *_TRAFFIC, "reason", "message", "moved")),
    }
    if isinstance(answer, Refusal):
        return {**chain, "reason": answer.reason, "message": _in_node_ids(answer, plan)}
    assert flow
    each_packet = 8 * flow.size / ONE / flow.seconds
    return {
        **chain,
        "hosts": [plan.node(function["host"]) for function in answer["functions"]],
        "paths": [list(map(plan.node, leg["path"])) for leg in answer["legs"]],
        "delay_ms": answer["delay"],
        "moved": [move["name"] for move in answer.get("moves", ())],
        "offered_mbps": flow.sent * each_packet,
        "throughput_mbps": flow.received * each_packet,
        "sent": flow.sent,
        "received": flow.received,
        "loss": _loss(flow.sent, flow.received),
        "longest_outage_s": flow.longest_outage,
        "rtt_ms": _percentile((1000 * each for each in flow.round_trips), 50),
    }


def _in_node_ids(refusal: Refusal, plan: Plan) -> str:
    if refusal.reason == "invalid":  # a plug-in's own words
        return refusal.message
    return re.sub(r"\b[se][0-9]+\b", lambda name: plan.node(name[0]), refusal.message)


def _flat(row: Json) -> Json:
    """Lists as JSON, because a node's id may hold any separator."""
    return {
        key: json.dumps(value, ensure_ascii=False) if isinstance(value, list) else value
        for key, value in row.items()
    }


def _loss(sent: int, received: int) -> float | None:
    return (sent - received) / sent if sent else None


def _percentile(values: Iterable[float], percent: int) -> float | None:
    """By nearest rank."""
    ordered = sorted(values)
    return ordered[math.ceil(len(ordered) * percent / 100) - 1] if ordered else None
