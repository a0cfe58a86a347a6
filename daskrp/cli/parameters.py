"""Reading option values that are lists, or give something for each axis."""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, TypeAlias

import click

PerAxis: TypeAlias = tuple[int, ...] | dict[Hashable, int]


def dimension(text: str) -> Hashable:
    """Return a dimension's name, or its number if `text` is one."""
    return int(text) if text.removeprefix("-").isdecimal() else text


def split(texts: Sequence[str]) -> list[str]:
    """Return the items of an option that may be repeated, or take a list with commas."""
    return [item.strip() for text in texts for item in text.split(",")]


class Integers(click.ParamType):  # type: ignore[type-arg]  # generic only in recent releases
    """Integers in the order of the axes, as 10,8,8 or, if `named`, also by dimension, as time=10,lat=8."""

    name = "integers"

    def __init__(self, example: str, *, named: bool = False, least: int = 1, also: Any = None) -> None:
        self._example, self._named, self._least = example, named, least
        self._words = also or {}  # values that are not such integers

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        try:
            if self._named and "=" in value:
                pairs = (item.split("=") for item in split([value]))
                return {dimension(name.strip()): self._integer(number) for name, number in pairs}
            return tuple(map(self._integer, split([value])))
        except ValueError:
            self.fail(f"expected whole numbers from {self._least} up, as in {self._example}, not {value!r}")

    def _integer(self, text: str) -> Any:
        if (word := text.strip().lower()) in self._words:
            return self._words[word]
        if int(text) < self._least:
            raise ValueError(text)
        return int(text)


class Numbers(click.ParamType):  # type: ignore[type-arg]
    """A list of numbers with commas or, given their `count`, a tuple."""

    name = "numbers"

    def __init__(self, example: str, count: int | None = None) -> None:
        self._example, self._count = example, count

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        with suppress(ValueError):
            numbers = list(map(float, split([value])))
            if self._count in (None, len(numbers)):
                return tuple(numbers) if self._count else numbers
        self.fail(f"expected {self._count or 'some'} numbers, as in {self._example}, not {value!r}")
