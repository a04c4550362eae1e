"""Prints what is wrong with each value in cases.json, by the schemas in a folder.

A case names a schema's file, or a route of the OpenAPI document as METHOD PATH STATUS.
"""

import json
import sys
from pathlib import Path

from jsonschema import Draft202012Validator
from referencing import Registry
from referencing.jsonschema import DRAFT202012

folder = Path(sys.argv[1])
schemas = {path.name: json.loads(path.read_text()) for path in folder.glob("*.schema.json")}
# cc-backend neither writes nor reads this list, though its schema requires it.
schemas["job-data.schema.json"]["required"].remove("filesystems")
registry = Registry().with_resources(
    (prefix + name, DRAFT202012.create_resource(schema))
    for name, schema in schemas.items()
    for prefix in ("", "embedfs://", "embedfs://job-meta.schema.json/", "embedfs://job-data.schema.json/")
)
document = json.loads((folder / "backend-swagger.json").read_text())


def schema_of(name):
    if name in schemas:
        return schemas[name]
    if name in document["definitions"]:
        return {"$ref": f"#/definitions/{name}", "definitions": document["definitions"]}
    method, path, status = name.split()
    reply = document["paths"][path][method.lower()]["responses"][status]
    return {**reply["schema"], "definitions": document["definitions"]}


faults = [
    f"{name}: {error.json_path}: {error.message[:200]}"
    for name, value in json.loads(Path("cases.json").read_text())
    for error in Draft202012Validator(schema_of(name), registry=registry).iter_errors(value)
]
print(json.dumps(faults))
