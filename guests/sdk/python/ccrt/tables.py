"""The tables in `grants.tables`, each of which maps a key to a few columns of text.

A plan or `select` may read tables. The host notes the rows that it reads, and asks again when one has changed. So read
the table each time, and keep no copy of it. A call without its grant raises `PermissionError`.
"""

from collections.abc import Mapping

from componentize_py_types import Err
from wit_world.imports import tables
from wit_world.imports import types as wit
from wit_world.imports.tables import names

from ccrt.errors import to_os_error

__all__ = ["JOBS", "column_names", "get", "job", "keys", "names", "publish"]

JOBS = "jobs"
"""The name of the host's table that says which job uses each part of this node."""


def get(table: str, key: str) -> dict[str, str] | None:
    """Returns the cells of a row that have a value, by column, or `None` if there is no such row."""
    try:
        cells = tables.get(str(table), str(key))
    except Err as error:
        raise to_os_error(error.value) from None
    if cells is None:
        return None
    return {cell.key: cell.value for cell in cells}


def job(tags: Mapping[str, str]) -> dict[str, str] | None:
    """Returns the row of `jobs` for the part of this node that the tags `type` and `type-id` name.

    `None` means that no job has that part to itself.
    """
    part = tags.get("type", "")
    part_id = tags.get("type-id")
    if part == "node" or part_id is None:
        return get(JOBS, part)
    return get(JOBS, f"{part}/{part_id}")


def keys(table: str) -> list[str]:
    """Returns the sorted keys. A plan that calls this is asked again whenever the table changes."""
    try:
        return tables.keys(str(table))
    except Err as error:
        raise to_os_error(error.value) from None


def column_names(table: str) -> list[str]:
    """Returns the names of the columns, which are none until the table has been filled."""
    try:
        return tables.column_names(str(table))
    except Err as error:
        raise to_os_error(error.value) from None


def publish(table: str, rows: Mapping[str, Mapping[str, str | None]]) -> None:
    """Replaces all rows of a table in `grants.publish`. `rows` has each key's cells, where `None` is no value."""
    converted = []
    for key, cells in rows.items():
        labels = [wit.Label(str(column), "" if text is None else str(text)) for column, text in cells.items()]
        converted.append(tables.Row(str(key), labels))
    try:
        tables.publish(str(table), converted)
    except Err as error:
        raise to_os_error(error.value) from None
