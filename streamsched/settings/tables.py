"""The tables of a config file and their keys, as the models define them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, get_args, get_origin

from pydantic import BaseModel
from pydantic.fields import FieldInfo

from streamsched.settings.service import Settings

NAME = "NAME"


@dataclass(frozen=True, slots=True)
class Table:
    """`NAME` in `path` stands for a name that the user chooses. A `repeated` table is a list."""

    path: tuple[str, ...]
    model: type[BaseModel]
    repeated: bool = False

    @property
    def header(self) -> str:
        dotted = ".".join(self.path)
        return f"[[{dotted}]]" if self.repeated else f"[{dotted}]"

    @property
    def fields(self) -> dict[str, FieldInfo]:
        return {field.alias or name: field for name, field in self.model.model_fields.items()}


@cache
def all_tables() -> tuple[Table, ...]:
    """The top of the file comes first, and each table comes before those inside it."""
    return tuple(_with_inner(Table((), Settings)))


def table_at(place: Sequence[int | str]) -> Table | None:
    """The table at a place such as `("lanes", "zigbee", "intake", 0)`."""
    names = [part for part in place if isinstance(part, str)]
    for table in all_tables():
        if len(table.path) == len(names) and all(
            part in (NAME, name) for part, name in zip(table.path, names, strict=True)
        ):
            return table
    return None


def _with_inner(table: Table) -> Iterator[Table]:
    yield table
    for key, field in table.fields.items():
        if model := _model_in(field.annotation):
            container = get_origin(field.annotation)
            path = (*table.path, key, NAME) if container is dict else (*table.path, key)
            yield from _with_inner(Table(path, model, repeated=container is tuple))


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
