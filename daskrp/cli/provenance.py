"""The global attributes that say which command made a file, from what, and how."""

import json
from collections.abc import Mapping, Sequence
from typing import Any

import daskrp as rp


def record(command: str, inputs: Sequence[str], settings: Mapping[str, Any]) -> dict[str, str]:
    """Return the attributes of a run."""
    return {
        "source": f"daskrp {rp.__version__}",
        "command": command,
        "inputs": json.dumps(inputs),
        "settings": json.dumps(settings),
    }


def recall(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Return what `record` was given, or nothing if no command made the file."""
    if (
        not str(attrs.get("source")).startswith("daskrp ")
        or not {"command", "inputs", "settings"} <= attrs.keys()
    ):
        return {}
    return {"command": attrs["command"], **{name: json.loads(attrs[name]) for name in ("inputs", "settings")}}
