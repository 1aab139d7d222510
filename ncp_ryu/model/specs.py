"""How an agent and the controller compare an instance without sending all of its params."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Mapping


def fingerprint(spec: Mapping[str, object]) -> str:
    text = json.dumps([spec["type"], spec["params"], spec["lanes"]], sort_keys=True)
    return hashlib.sha256(text.encode()).hexdigest()[:24]
