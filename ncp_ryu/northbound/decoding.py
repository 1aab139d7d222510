"""Strict JSON, for whatever arrives from a client."""

from __future__ import annotations

import json
import math

from ncp_ryu.errors import Refusal, brief

MAX_DEPTH = 32


def decode(data: bytes) -> object:
    """Refuses what JSON lacks (NaN), what is ambiguous (a repeated key) and what is too deep."""
    try:
        value = json.loads(
            data.decode("utf-8-sig"),
            object_pairs_hook=_object,
            parse_constant=_number,
            parse_float=_number,
            parse_int=_integer,
        )
        _check(value, MAX_DEPTH)
    except UnicodeError as error:
        raise Refusal(
            "invalid", f"the message is not UTF-8: {getattr(error, 'reason', '')}"
        ) from None
    except json.JSONDecodeError as error:
        raise Refusal(
            "invalid", f"the message is not JSON: {error.msg} at column {error.colno}"
        ) from None
    except RecursionError:
        raise Refusal("invalid", f"the message is nested more than {MAX_DEPTH} deep") from None
    return value


def _object(pairs: list[tuple[str, object]]) -> dict[str, object]:
    found: dict[str, object] = {}
    for key, value in pairs:
        if key in found:
            raise Refusal("invalid", f"the field {brief(key)} is given twice")
        found[key] = value
    return found


def _number(text: str) -> float:
    if not math.isfinite(number := float(text)):
        raise Refusal("invalid", f"{brief(text)} is not a number that JSON can hold")
    return number


def _integer(text: str) -> int:
    if len(text) > 100:
        raise Refusal("invalid", f"the number {brief(text)} is too long")
    return int(text)


def _check(value: object, depth: int) -> None:
    if isinstance(value, str):
        value.encode()  # a lone surrogate is no text
    elif isinstance(value, (dict, list)):
        if not depth:
            raise RecursionError
        for part in (*value, *value.values()) if isinstance(value, dict) else value:
            _check(part, depth - 1)
