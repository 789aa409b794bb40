"""The AsyncAPI document follows the published schema, and its payload schemas mean what ours do."""

import json
import sys
from pathlib import Path
from typing import Any

from jsonschema import Draft7Validator, Draft202012Validator
from samples import Sample, agree, load, read_json

# Draft 7, on which AsyncAPI builds, has no such keywords.
BEYOND_DRAFT_7 = {"maxContains", "minContains", "unevaluatedItems", "unevaluatedProperties"}


def follow_references(document: Any, node: Any) -> None:
    """Raises KeyError for a reference that leads nowhere."""
    if isinstance(node, dict) and isinstance(node.get("$ref"), str):
        target = document
        for step in node["$ref"].split("/")[1:]:
            target = target[step]
    for child in node.values() if isinstance(node, dict) else node if isinstance(node, list) else []:
        follow_references(document, child)


def main(folder: Path, tools: Path) -> None:
    document = read_json(folder / "asyncapi.json")
    published = Draft7Validator(read_json(tools / "node_modules/@asyncapi/specs/schemas/3.0.0-without-$id.json"))
    for error in published.iter_errors(document):
        raise SystemExit(f"AsyncAPI: {error.json_path}: {error.message}")
    if published.is_valid({**document, "operations": {"wrong": {"action": "publish"}}}):
        raise SystemExit("the published AsyncAPI schema accepted a wrong document")
    follow_references(document, document)
    print("  AsyncAPI: the document follows the published 3.0.0 schema")

    validators = {}
    for message in document["components"]["messages"].values():
        key = message["name"], message["headers"]["properties"]["schema_version"]["const"]
        schema = {"allOf": [message["payload"]], "components": document["components"]}
        validators[key] = Draft7Validator(schema, format_checker=Draft202012Validator.FORMAT_CHECKER)

    def accepts(sample: Sample) -> bool:
        return validators[sample.key].is_valid(json.loads(sample.payload))

    agree("AsyncAPI payloads", [each for each in load(folder) if each.broken_rule not in BEYOND_DRAFT_7], accepts)


main(Path(sys.argv[1]), Path(sys.argv[2]))
