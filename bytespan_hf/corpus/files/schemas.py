"""One schema for all the tables of a corpus, for stages that write the user's columns out again."""

import pyarrow as pa

from ..columns import find_column
from ..records import as_json_text


def widen(schema: pa.Schema, other: pa.Schema) -> pa.Schema:
    """The schema that holds both. A column whose types have nothing in common becomes text."""
    fields = {field.name: field for field in schema}
    for field in other:
        name = find_column(field.name, [name for name in schema.names if name == field.name or name not in other.names])
        if name is None:
            fields[field.name] = field.with_nullable(True)
        elif fields[name].type != field.type:
            try:
                pair = [pa.schema([fields[name]]), pa.schema([field.with_name(name)])]
                fields[name] = pa.unify_schemas(pair, promote_options="permissive").field(0)
            except pa.ArrowException:
                fields[name] = pa.field(name, pa.string())
    return pa.schema(fields.values())


def conform(table: pa.Table, schema: pa.Schema) -> pa.Table:
    # Parquet cannot store a struct with no fields, which is what JSON's {} gives.
    schema = pa.schema([field.with_type(pa.string()) if "struct<>" in str(field.type) else field for field in schema])
    columns = []
    for field in schema:
        name = find_column(field.name, [n for n in table.column_names if n == field.name or n not in schema.names])
        columns.append(pa.nulls(table.num_rows, field.type) if name is None else _cast(table[name], field.type))
    return pa.table(columns, schema=schema)


def _cast(column: pa.ChunkedArray, type: pa.DataType) -> pa.ChunkedArray | pa.Array:
    if column.type == type:
        return column
    if type == pa.string():
        return as_json_text(column.to_pylist())
    try:
        return column.cast(type, safe=False)
    except pa.ArrowException:
        return pa.array(column.to_pylist(), type)
