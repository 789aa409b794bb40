"""`tsc --strict` accepts valid payloads as `DomainEvent`, and rejects those of the wrong structure."""

import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any

from samples import Sample, agree, load

# What a type can express, unlike a range or a format.
STRUCTURAL_RULES = {"const", "enum", "required", "type"}


def literal(value: Any) -> str:
    """The value as the Node binding delivers it."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{json.dumps(key)}: {literal(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(literal, value)) + "]"
    return f"{value}n" if isinstance(value, int) and abs(value) >= 2**53 else json.dumps(value)


def is_decided_by_types(sample: Sample, derived: bool) -> bool:
    if sample.change == "none":
        return True
    # An object literal may not have extra properties, and no type tells an integer from a fraction.
    if sample.change == "added" or not derived or "1.5" in sample.payload:
        return False
    if sample.valid:
        # Unlike the binding's input, a literal gives a huge float field a bigint, or an empty record extra keys.
        return str(2**64 - 1) not in sample.payload
    return sample.broken_rule in STRUCTURAL_RULES


def main(folder: Path, tools: Path) -> None:
    derived = folder.name == "derived"
    samples = [sample for sample in load(folder) if is_decided_by_types(sample, derived)]
    first = samples[0]
    samples.append(Sample("no such event", first.schema_version, first.payload, "replaced", "const", "unknown type"))
    samples.append(Sample(first.event_type, 99, first.payload, "replaced", "const", "unknown version"))

    lines = ['import type { DomainEvent } from "./events";']
    for number, sample in enumerate(samples):
        record = {"event_type": sample.event_type, "schema_version": sample.schema_version}
        lines.append(f"export const e{number}: DomainEvent = {literal({**record, 'payload': json.loads(sample.payload)})};")
    (folder / "samples.ts").write_text("\n".join(lines), encoding="utf-8")

    options = ["--strict", "--noEmit", "--target", "es2020", "--pretty", "false"]
    command = [str(tools / "node_modules/.bin/tsc"), *options, "samples.ts"]
    output = subprocess.run(command, cwd=folder, capture_output=True, encoding="utf-8", check=False)
    rejected = set()
    for line in (output.stdout + output.stderr).split("\n"):
        if found := re.match(r"samples\.ts\((\d+),\d+\): error TS2", line):
            rejected.add(int(found[1]) - 2)
        elif line and not line.startswith(" "):
            raise SystemExit(f"tsc: {line}")
    if -1 in rejected:
        raise SystemExit("tsc cannot import events.ts")
    refused = {samples[number] for number in rejected}
    agree("tsc --strict", samples, lambda sample: sample not in refused)


main(Path(sys.argv[1]), Path(sys.argv[2]))
