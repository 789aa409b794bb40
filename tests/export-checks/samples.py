"""The samples that `factstr-rig exports` writes, and how another tool is held to our verdicts."""

import json
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Optional


@dataclass(frozen=True)
class Sample:
    event_type: str
    schema_version: int
    payload: str
    change: str
    broken_rule: Optional[str]
    message: Optional[str]

    @property
    def key(self) -> tuple[str, int]:
        return self.event_type, self.schema_version

    @property
    def valid(self) -> bool:
        return self.broken_rule is None


def read_json(path: Path) -> Any:
    return json.loads(path.read_text(encoding="utf-8"))


def load(folder: Path) -> list[Sample]:
    return [Sample(**sample) for sample in read_json(folder / "samples.json")]


def agree(tool: str, samples: list[Sample], accepts: Callable[[Sample], bool]) -> None:
    """Exits unless the tool accepts exactly the samples that we do, and there are some of each kind."""
    wrong = [sample for sample in samples if accepts(sample) != sample.valid]
    for sample in wrong[:10]:
        print(f"{sample.key}: we say {sample.message or 'valid'}: {sample.payload}")
    valid = sum(sample.valid for sample in samples)
    if wrong or valid in (0, len(samples)):
        raise SystemExit(f"{tool} disagrees on {len(wrong)} of {len(samples)} samples, of which {valid} are valid")
    print(f"  {tool}: accepts the same {valid} samples and rejects the same {len(samples) - valid}")
