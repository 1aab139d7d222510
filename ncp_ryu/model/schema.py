"""What requests and the config file share: field types, and errors that read well."""

from __future__ import annotations

import re
from ipaddress import ip_address, ip_network
from typing import Annotated, Any, Callable, TypeVar, Union

from pydantic import (
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainValidator,
    ValidationError,
    WithJsonSchema,
    model_validator,
)

from ncp_ryu.errors import Refusal, brief, nearest
from ncp_ryu.model import units

NAME = r"[A-Za-z0-9._-]{1,64}"
_NAMES = ("name", "source", "destination", "type")
"""The fields in which a number such as 1.0 is a name, and so is kept as it was typed."""


class _UnknownFieldError(ValueError):
    def __init__(self, message: str, name: str) -> None:
        super().__init__(message)
        self.name = name


class Schema(BaseModel):
    """Field names may be in any letter case, null means absent, and unknown fields are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, strict=True)

    @model_validator(mode="before")
    @classmethod
    def _known_fields(cls, data: Any) -> Any:
        if isinstance(data, cls):
            return data
        if not isinstance(data, dict):
            raise ValueError(f"must be an object with named fields, not {brief(data)}")
        fields = {}
        for key, value in data.items():
            name = str(key).strip().lower()
            if name not in cls.model_fields:
                hint = nearest(name, cls.model_fields)
                raise _UnknownFieldError(f"unknown field {brief(key)}{hint}", name[:100])
            if name in fields:
                raise ValueError(f"the field {name!r} is given twice")
            fields[name] = value if name in _NAMES else units.whole(value)
        return {name: value for name, value in fields.items() if value is not None}

    def as_json(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


S = TypeVar("S", bound=Schema)


def parse(schema: type[S], data: object, place: str = "") -> S:
    """Validate `data`, or refuse it as `invalid`, naming the first wrong field under `place`."""
    try:
        return schema.model_validate(data)
    except ValidationError as failure:
        error = failure.errors()[0]
    place += "".join(f"[{p}]" if isinstance(p, int) else f".{p}" for p in error["loc"])
    if error["type"] == "value_error":
        cause = str(error["ctx"]["error"])
    elif error["type"] == "missing":
        cause = "this field is required"
    else:
        cause = error["msg"].replace("Input should", "must").replace(" after validation", "")
        cause = cause[0].lower() + cause[1:]
        if not isinstance(error["input"], list) or "list" not in cause:
            cause += f", not {brief(error['input'])}"
    place = place.lstrip(".")
    unknown = getattr(error.get("ctx", {}).get("error"), "name", None)
    field = ".".join(filter(None, [place, unknown]))
    raise Refusal("invalid", f"{place}: {cause}" if place else cause, {"field": field})


def _number(read: Callable[[object], int], *, zero: bool) -> PlainValidator:
    def validate(value: object) -> int | float:
        amount = read(value)
        if not amount and not zero:
            raise ValueError(f"must be at least 0.000001, not {brief(value)}")
        return units.plain(amount)

    return PlainValidator(validate)


def _name(value: object) -> str:
    if isinstance(value, (int, float)) and not isinstance(value, bool):  # `name: 1.10` in YAML
        value = units.as_typed(value)
    if not isinstance(value, str) or not re.fullmatch(NAME, value):
        raise ValueError(f"must be 1 to 64 letters, digits, '.', '_' or '-', not {brief(value)}")
    return value


def _address(value: object) -> str:
    try:
        address = ip_address(value.strip() if isinstance(value, str) and "%" not in value else "")
    except ValueError:
        raise ValueError(f"must be an IPv4 or IPv6 address, not {brief(value)}") from None
    if address.is_multicast or address.is_unspecified or address.is_loopback:
        raise ValueError(f"must be the address of one machine on the network, not {address}")
    if address.is_link_local:
        raise ValueError(f"functions route their packets, so link-local {address} cannot be used")
    return str(address)


def _prefix(value: object) -> str:
    text = value.strip() if isinstance(value, str) and "%" not in value else ""
    try:
        loose = ip_network(text, strict=False)
    except ValueError:
        raise ValueError(f"must be a prefix such as 10.1.0.0/16, not {brief(value)}") from None
    if loose.network_address != ip_address(text.partition("/")[0]):
        raise ValueError(f"{text} has bits set beyond its length; the prefix is {loose}")
    return str(loose)


def lower(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


Number = Union[int, float]
_POSITIVE = {"type": "number", "minimum": 1 / units.ONE, "maximum": units.LARGEST}
_RATE = {"type": "string", "pattern": r"^[1-9][0-9]{0,5} ?[kMG](bps|b/s)$"}

Amount = Annotated[Number, _number(units.amount, zero=False), WithJsonSchema(_POSITIVE)]
AmountOrZero = Annotated[
    Number, _number(units.amount, zero=True), WithJsonSchema({**_POSITIVE, "minimum": 0})
]
Bandwidth = Annotated[
    Number, _number(units.bandwidth, zero=False), WithJsonSchema({"anyOf": [_POSITIVE, _RATE]})
]
Name = Annotated[
    str, PlainValidator(_name), WithJsonSchema({"type": "string", "pattern": f"^{NAME}$"})
]
Word = Annotated[Name, BeforeValidator(lower)]
Address = Annotated[str, BeforeValidator(_address)]
PrefixText = Annotated[str, BeforeValidator(_prefix)]
