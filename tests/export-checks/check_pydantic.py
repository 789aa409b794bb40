"""pydantic, with the exported models, accepts and rejects what we do."""

import importlib
import json
import sys
from pathlib import Path

from pydantic import ValidationError
from samples import Sample, agree, load, read_json


def main(folder: Path) -> None:
    sys.path.insert(0, str(folder))
    events = importlib.import_module("events")
    samples = load(folder)

    def accepts_text(sample: Sample) -> bool:
        try:
            events.PAYLOADS[sample.key].model_validate_json(sample.payload)
        except ValidationError:
            return False
        return True

    def accepts_data(sample: Sample) -> bool:
        try:
            events.parse_payload(*sample.key, json.loads(sample.payload))
        except ValidationError:
            return False
        return True

    agree("pydantic, from JSON text", samples, accepts_text)
    agree("pydantic, from Python data", samples, accepts_data)

    entries = {(event["name"], event["version"]): event for event in read_json(folder / "catalog.json")["events"]}
    for sample in (sample for sample in samples if sample.change == "none"):
        entry, payload = entries[sample.key], json.loads(sample.payload)
        stored = dict(payload) if "field_aliases" in entry else payload
        for field, formers in entry.get("field_aliases", {}).items():
            stored[formers[0]] = stored.pop(field)
        for name in [sample.event_type, *entry.get("aliases", [])]:
            model = events.parse_payload(name, sample.schema_version, stored)
            if model.model_dump(mode="json", by_alias=True, exclude_unset=True) != payload:
                raise SystemExit(f"{name}: the model does not write back {sample.payload}")
    print("  pydantic: writes every original payload back unchanged")

    listed = {(each["event_type"], each["schema_version"], each["kind"], *each["path"]) for each in events.event_ids}
    for key, entry in entries.items():
        for kind, fields in entry.get("ids", {}).items():
            if not listed.issuperset((*key, kind, field) for field in fields):
                raise SystemExit(f"{key}: `event_ids` lacks an id of the kind {kind}")


main(Path(sys.argv[1]))
