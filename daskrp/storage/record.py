"""A record, and the global attributes that describe it in every container."""

import hashlib
import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

FORMAT = 2  # the newest; a record takes the oldest that can hold it, so that more programs can read it


class Variable(NamedTuple):
    """An array of numbers or text. The values need only `shape`, `dtype` and slicing, so they may be lazy."""

    dims: tuple[str, ...]
    values: Any
    attrs: Mapping[str, Any]


@dataclass(frozen=True)
class Record:
    """daskrp reads `state`, which is JSON that refers to the variables. `attrs` are for other programs."""

    kind: str
    state: Any
    variables: Mapping[str, Variable]
    attrs: Mapping[str, Any]
    format: int = 1

    def header(self, contents: Any) -> dict[str, Any]:
        """Return the global attributes, given the container's own table of `contents`."""
        header = {
            "daskrp_format": self.format,
            "daskrp_kind": self.kind,
            **self.attrs,
            "daskrp_state": json.dumps(self.state, allow_nan=False),
            "daskrp_contents": json.dumps(contents),
        }
        return header | {"daskrp_checksum": _checksum(header)}


def parse_header(header: Mapping[str, Any], where: object) -> tuple[Any, Record]:
    """Check global attributes. Return the table of contents, and the record without its variables."""
    if "daskrp_format" not in header:
        raise not_ours(where)
    if isinstance(found := header["daskrp_format"], int) and found > FORMAT:
        raise newer(where, f"format version {found}, and this daskrp reads up to {FORMAT}")
    if header.get("daskrp_checksum") != _checksum(header):
        raise damaged(where, "its attributes do not match their checksum")
    attrs = {name: value for name, value in header.items() if not name.startswith("daskrp_")}
    record = Record(header["daskrp_kind"], json.loads(header["daskrp_state"]), {}, attrs)
    return json.loads(header["daskrp_contents"]), record


def digest(data: bytes | memoryview) -> str:
    return hashlib.sha256(data).hexdigest()


def _checksum(header: Mapping[str, Any]) -> str:
    covered = ("daskrp_format", "daskrp_kind", "daskrp_state", "daskrp_contents")
    return digest("\n".join(str(header.get(name)) for name in covered).encode())


class NewerFormat(ValueError):
    """A later daskrp wrote this."""


def newer(where: object, what: str) -> ValueError:
    return NewerFormat(f"{where} was saved by a newer daskrp: it has {what}; upgrade daskrp")


def damaged(where: object, how: str) -> ValueError:
    return ValueError(f"{where} is damaged: {how}; restore it from a copy, or make it again")


def not_ours(where: object) -> ValueError:
    return ValueError(f"{where} was not saved by daskrp; check the path, or open it as data with xarray")


def foreign(where: object) -> OSError:
    return FileExistsError(
        f"{where} exists, and was not written by save or has been changed since, so it is left as it is; "
        "choose another path, or remove it yourself"
    )
