"""Compares the API of the published crates with that of each release. `scripts/check-api` runs it."""

import argparse
import json
import sys
from pathlib import Path

from listing import Listing
from render import Json


def lines_of(metadata: Json, docs: Path) -> set[str]:
    lines = set()
    for package in metadata["packages"]:
        if package["publish"] == []:
            continue
        name = package["name"]
        lines.add(f"{name} is published")
        for feature, enabled in package["features"].items():
            lines.add(f"{name} has the feature {feature}")
            lines.update(f"{name} feature {feature} enables {it}" for it in enabled if it in package["features"])
        for target in package["targets"]:
            if "bin" in target["kind"]:
                lines.add(f"{name} has the binary {target['name']}")
            if "lib" in target["kind"]:
                path = docs / f"{target['name']}.json"
                lines |= Listing(json.loads(path.read_bytes())).lines
    return lines


def subject(line: str) -> str:
    return line.split(" ", 1)[0]


def breaks(released: set[str], today: set[str]) -> list[str]:
    """A trait may require less than it did, and not more. All other lines must stay."""
    added = sorted(today - released)
    found = []
    for line in sorted(released - today):
        if not line.startswith(f"{subject(line)} requires "):
            successors = [f"\n   now: {new}" for new in added if subject(new) == subject(line)]
            found.append(f"  gone: {line}" + "".join(successors))
    for line in added:
        if line.startswith(f"{subject(line)} requires ") and f"{subject(line)} can be implemented" in released:
            found.append(f"   new: {line}")
    return found


def main() -> int:
    parser = argparse.ArgumentParser(prog="scripts/check-api")
    parser.add_argument("metadata", type=Path, help=argparse.SUPPRESS)
    parser.add_argument("--record", type=Path, metavar="FILE", help="write the API to this new file")
    arguments = parser.parse_args()
    metadata = json.loads(arguments.metadata.read_bytes())
    today = lines_of(metadata, docs=arguments.metadata.parent)
    if arguments.record:
        with arguments.record.open("x", encoding="utf-8", newline="\n") as file:
            file.writelines(f"{line}\n" for line in sorted(today))
        return 0

    is_broken = False
    for release in sorted(Path(metadata["workspace_root"], "corpus", "releases").iterdir()):
        released = set((release / "surface" / "api.txt").read_text(encoding="utf-8").splitlines())
        found = breaks(released, today)
        print(f"{release.name}: {len(found)} breaks in {len(released)} lines of API", *found, sep="\n")
        is_broken |= bool(found)
    return int(is_broken)


if __name__ == "__main__":
    sys.exit(main())
