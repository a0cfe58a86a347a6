"""Argument checks and their messages, shared by every layer."""

import numbers
import operator
import secrets
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np

from daskrp._core import machine


def integer(name: str, value: Any, least: int | None = 1) -> int:
    """Return `value` as an int, if it is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if least is not None and operator.index(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return operator.index(value)


def sizes(name: str, value: Any) -> tuple[int, ...]:
    """Return one positive integer, or several, as a tuple."""
    items = tuple(value) if isinstance(value, Iterable) and not isinstance(value, str) else (value,)
    if not items:
        raise ValueError(f"{name} is empty; give at least one length")
    return tuple(integer(f"each length in {name}", item) for item in items)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    """Return `value`, if it is one of the `options`."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, not {value!r}")
    return value


def flag(name: str, value: Any) -> bool:
    """Return `value`, if it is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def masks(missing: Any) -> bool:
    """Tell whether the argument `missing` asks for a fixed mask to be left out."""
    return choice("missing", missing, ("raise", "mask")) == "mask"


def seed(value: Any) -> int:
    """Return a valid seed, drawing one if `value` is None."""
    if value is None:
        return secrets.randbits(63)
    checked = integer("seed", value, least=0)
    if checked >= 2**128:
        raise ValueError(f"seed must be below 2**128, not {value}")
    return checked


def real(name: str, value: Any) -> float:
    """Return `value` as a float, if it is a real number."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    return float(value)


def tolerance(value: Any) -> float | None:
    """Return a relative error strictly between 0 and 1, or None."""
    if value is None:
        return None
    if not 0 < real("tol", value) < 1:
        raise ValueError(f"tol is a relative error and must lie strictly between 0 and 1, not {value}")
    return float(value)


def byte_size(count: float) -> str:
    """Write a number of bytes for people.

    >>> byte_size(4_294_967_296), byte_size(512)
    ('4.29 GB', '512 B')
    """
    for unit in ("B", "kB", "MB", "GB", "TB", "PB"):
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} EB"


def fits_machine(what: str, nbytes: float, advice: str) -> None:
    """Refuse an allocation that this machine, or our container or job on it, cannot hold."""
    total = machine.memory().total
    if nbytes > total:
        raise ValueError(
            f"{what} needs {byte_size(nbytes)} ({int(nbytes):,} bytes), "
            f"and this machine has {byte_size(total)}; {advice}"
        )
