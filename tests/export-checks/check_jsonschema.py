"""Python's jsonschema, with the exported schema files, accepts and rejects what we do."""

import json
import sys
from pathlib import Path

from jsonschema import Draft202012Validator
from samples import agree, load, read_json


def main(folder: Path) -> None:
    validators = {}
    for schema in map(read_json, folder.glob("*.schema.json")):
        Draft202012Validator.check_schema(schema)
        key = schema["x-event-type"], schema["x-schema-version"]
        validators[key] = Draft202012Validator(schema, format_checker=Draft202012Validator.FORMAT_CHECKER)
    agree("jsonschema", load(folder), lambda sample: validators[sample.key].is_valid(json.loads(sample.payload)))


main(Path(sys.argv[1]))
