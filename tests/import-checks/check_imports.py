"""Runs the manual's import commands on real files, and compares the stores with what the files hold.

Started by scripts/check-imports, with the program, the manual and the data folder as arguments.
"""

import csv
import json
import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from typing import Any

import jsonschema

Row = dict[str, Any]
EPOCH = datetime(1970, 1, 1, tzinfo=timezone.utc)


def parse_lines(text: str) -> list[Row]:
    return [json.loads(line, parse_float=Decimal) for line in text.split("\n") if line]


def read_lines(path: Path) -> list[Row]:
    return parse_lines(path.read_text(encoding="utf-8"))


def milliseconds(time: str | int) -> int:
    if isinstance(time, int):
        return time
    # Before Python 3.11, a fraction must have three or six digits, and Z is unknown.
    padded = re.sub(r"\.(\d+)", lambda found: "." + found[1].ljust(6, "0")[:6], time).replace("Z", "+00:00")
    return (datetime.fromisoformat(padded) - EPOCH) // timedelta(milliseconds=1)


def same(what: str, found: object, expected: object) -> None:
    if isinstance(found, list) and isinstance(expected, list) and len(found) == len(expected):
        for number, (one, other) in enumerate(zip(found, expected), 1):
            same(f"{what}, item {number}", one, other)
    elif found != expected:
        raise AssertionError(f"{what}: found {found!r:.500}, expected {expected!r:.500}")


@dataclass
class Store:
    program: str
    location: Path
    source: Path

    def run(self, *arguments: str) -> str:
        command = [self.program, "--quiet", "--store", str(self.location), *arguments]
        return subprocess.run(command, cwd=self.source, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout

    def column(self, name: str) -> list[Any]:
        return [record[name] for record in parse_lines(self.run("query"))]

    def has_events(self, expected: list[tuple[str, str | int, Any]]) -> None:
        """Each expected event is its type, its time and its payload."""
        same("types", self.column("event_type"), [event[0] for event in expected])
        times = [milliseconds(time) for time in self.column("occurred_at")]
        same("times", times, [milliseconds(event[1]) for event in expected])
        same("payloads", self.column("payload"), [event[2] for event in expected])

    def has_metadata(self, name: str, expected: list[Any]) -> None:
        same(f"metadata {name}", [entries.get(name) for entries in self.column("metadata")], expected)

    def cursors(self) -> dict[str, int]:
        return {row["name"]: row["position"] for row in parse_lines(self.run("subscribers"))}


def factstr(store: Store, expected_file: str) -> None:
    rows = read_lines(store.source / expected_file)
    store.has_events([(row["event_type"], row["occurred_at_unix_ms"], row["payload"]) for row in rows])
    same("sequence numbers", store.column("sequence_number"), [row["sequence_number"] for row in rows])
    same("commits", store.column("commit_end"), [1, 4, 4, 4, 6, 6, 7])
    same("cursors", store.cursors(), {"stock-view": 4})


def evtstore(store: Store) -> None:
    rows = read_lines(store.source / "expected.jsonl")

    def payload(row: Row) -> Row:
        own = {name: value for name, value in row["event"].items() if name not in ("type", "__persisted")}
        return own | {"account": row["aggregateId"]}

    store.has_events([(row["event"]["type"], row["timestamp"], payload(row)) for row in rows])
    for name in ("stream", "version", "position"):
        store.has_metadata(name, [row[name] for row in rows])
    same("cursors", store.cursors(), json.loads((store.source / "expected-bookmarks.json").read_bytes()))


def little_es(store: Store) -> None:
    rows = read_lines(store.source / "events.jsonl")
    store.has_events([(row["type"], row["time"], row["data"] | {"account": row["subject"]}) for row in rows])
    store.has_metadata("source_id", [row["id"] for row in rows])


def event_master(store: Store) -> None:
    rows = read_lines(store.source / "events.jsonl")
    store.has_events([(row["type"], row["createdAt"], row["payload"] | {"account": row["entityId"]}) for row in rows])
    same("ids", store.column("event_id"), [row["id"] for row in rows])
    same("versions", store.column("schema_version"), [row["version"] for row in rows])
    store.has_metadata("channel", [row["metadata"].get("channel") for row in rows])
    store.has_metadata("causation_id", [row["metadata"].get("causationId") for row in rows])


def cristaline(store: Store) -> None:
    rows = read_lines(store.source / "events.jsonl")
    store.has_events([(row["type"], row["date"], row["data"] | {"account": row["data"]["id"]}) for row in rows])
    same("ids", store.column("event_id"), [row["identifier"] for row in rows])
    same("versions", store.column("schema_version"), [row["version"] for row in rows])


def sourced(store: Store) -> None:
    rows = read_lines(store.source / "events.jsonl")
    store.has_events([(row["method"], row["timestamp"], row["data"] | {"account": row["id"]}) for row in rows])
    same("versions", set(store.column("schema_version")), {1})
    store.has_metadata("version", [row["version"] for row in rows])


def receipt(store: Store) -> None:
    with open(store.source / "receipt.csv", newline="", encoding="utf-8") as file:
        rows = [row | {"case_id": row["case:concept:name"]} for row in csv.DictReader(file)]
    store.has_events([(row.pop("concept:name"), row.pop("time:timestamp"), row) for row in rows])

    expected = json.loads((store.source / "stats.json").read_bytes())
    stats, payloads = json.loads(store.run("stats")), store.column("payload")
    cases = Counter(payload["case_id"] for payload in payloads)
    last_activities = {payload["case_id"]: name for payload, name in zip(payloads, store.column("event_type"))}
    found = {
        "events": stats["events"],
        "cases": len(cases),
        "activities": len(stats["event_types"]),
        "resources": len({payload["org:resource"] for payload in payloads}),
        "longest_case": max(cases.values()),
        "events_per_activity": {row["event_type"]: row["events"] for row in stats["event_types"]},
        "last_activity_file_order": Counter(last_activities.values()),
    }
    for name, value in found.items():
        same(name, value, expected[name])
    same("first time", milliseconds(stats["earliest"]), milliseconds(expected["first_time"]))
    same("last time", milliseconds(stats["latest"]), milliseconds(expected["last_time"]))


# By the name of the source in the manual's table: its folder, and its check.
CHECKS: dict[str, tuple[str, Callable[[Store], None]]] = {
    "FACTSTR on SQLite": ("imports/factstr", lambda store: factstr(store, "expected.jsonl")),
    "FACTSTR on PostgreSQL": ("imports/factstr", lambda store: factstr(store, "expected-postgres.jsonl")),
    "evtstore": ("imports/evtstore", evtstore),
    "little-es": ("imports/little-es", little_es),
    "event-master": ("imports/event-master", event_master),
    "cristaline": ("imports/cristaline", cristaline),
    "sourced": ("imports/sourced", sourced),
    "A process log in CSV": ("receipt", receipt),
}


def check(store: Store, command: str, compare: Callable[[Store], None], schema: Row) -> int:
    def source_files() -> dict[Path, bytes]:
        return {path: path.read_bytes() for path in store.source.iterdir()}

    before = source_files()
    # The second run must add nothing.
    for _ in range(2):
        store.run(*map(os.path.expandvars, shlex.split(command)))
    same("the source is untouched", source_files() == before, True)
    compare(store)
    store.run("verify")

    validator = jsonschema.Draft7Validator(schema, format_checker=jsonschema.Draft7Validator.FORMAT_CHECKER)
    cloud_events = parse_lines(store.run("export", "--format", "cloudevents"))
    same("CloudEvents data", [event["data"] for event in cloud_events], store.column("payload"))
    for event in cloud_events:
        validator.validate(event)
        same("invalid attribute names", [name for name in event if not re.fullmatch("[a-z0-9]{1,20}", name)], [])
    return len(cloud_events)


def main(program: str, manual: Path, data: Path) -> None:
    commands = dict(re.findall(r"^\| (.+?) \| `factstr (import .+)` \|$", manual.read_text("utf-8"), re.MULTILINE))
    same("documented sources", set(commands), set(CHECKS))
    folders = {f"imports/{folder.name}" for folder in (data / "imports").iterdir()}
    same("folders without a check", folders - {folder for folder, _ in CHECKS.values()}, set())
    schema = json.loads((data / "cloudevents/cloudevents.json").read_bytes())
    for name, (folder, compare) in CHECKS.items():
        print(f"{name}: ", end="", flush=True)
        with tempfile.TemporaryDirectory() as scratch:
            events = check(Store(program, Path(scratch, "store.db"), data / folder), commands[name], compare, schema)
        print(f"{events} events as expected")


if __name__ == "__main__":
    main(sys.argv[1], Path(sys.argv[2]), Path(sys.argv[3]))
