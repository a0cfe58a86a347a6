"""What the user may say about a table. Whatever is left out is read from the file, or asked for."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self


@dataclass(frozen=True)
class Settings:
    """Each field is set by the option of the same name."""

    time_column: str | None = None
    columns: Sequence[str] = ()
    drop_columns: Sequence[str] = ()
    header: bool | None = None
    skip_lines: Sequence[tuple[int, int]] = ()  # the first and the last line of each range
    delimiter: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    na_values: Sequence[str] = ()
    encoding: str | None = None

    @classmethod
    def names(cls) -> list[str]:
        return [field.name for field in fields(cls)]

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        return cls(**{name: options[name] for name in cls.names() if name in options})
