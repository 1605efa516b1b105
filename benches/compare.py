#!/usr/bin/env python3
"""Measures Cairnflow in turn with its peers and with itself at other sizes, and prints medians and ratios."""

import argparse
import json
import subprocess
import tempfile
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from statistics import median

HERE = Path(__file__).resolve().parent
# At most 1,000 are in flight. With that many, duroxide's runs time out and the last two take minutes.
PEER_RUNS = {"restate": 2000, "duroxide": 100, "dbos": 100, "temporal": 100}
CHAIN = "chain --runs 100000 --steps 10 --in-flight 1000"
AGENT = "agent --runs 15000 --turns 10 --in-flight 1000"
REPLAY = "replay --runs 5000 --steps 100"
# Opening reads what was written since the last checkpoint, so each round ends at another point of that cycle.
FURTHER_RUNS_PER_ROUND = 3000

Figures = dict[str, float]
Load = Callable[[str], Figures]


def figures_of(command: list[str]) -> Figures:
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
    return {key: float(value) for key, value in map(str.split, output.splitlines())}


def peer(name: str, runs: int, steps: int, in_flight: int) -> float:
    return figures_of([str(HERE / "peers/run"), name, str(runs), str(steps), str(in_flight)])["steps_per_s"]


def build_load() -> str:
    build = ["cargo", "build", "--release", "--locked", "-p", "cairnflow-benches", "--bin", "load"]
    output = subprocess.check_output([*build, "--message-format=json-render-diagnostics"], cwd=HERE)
    return next(str(path) for line in output.splitlines() if (path := json.loads(line).get("executable")))


def load_with(binary: str) -> Load:
    def load(workload: str) -> Figures:
        with tempfile.TemporaryDirectory() as folder:
            return figures_of([binary, *workload.split(), "--dir", folder])

    return load


def report(work: str, ours: list[float], other: str, theirs: list[float]) -> None:
    def spread(values: list[float]) -> str:
        return f"{median(values):,.0f} ({min(values):,.0f} to {max(values):,.0f})"

    print(f"| {work} | {spread(ours)} | {other} | {spread(theirs)} | {median(ours) / median(theirs):.2f} |", flush=True)


def compare_with_peers(load: Load, rounds: int, peers: list[str]) -> dict[str, float]:
    """Returns the median steps a second of each engine."""
    seen: dict[str, list[float]] = defaultdict(list)
    for _ in range(rounds):
        for name in peers:
            seen["agent"].append(load(AGENT)["turns_per_s"])
            seen["replay"].append(load(REPLAY)["steps_per_s"])
            seen["cairnflow"].append(load(CHAIN)["steps_per_s"])
            seen[name].append(peer(name, PEER_RUNS[name], 10, min(1000, PEER_RUNS[name])))
    for name in peers:
        report("chain, steps/s", seen["cairnflow"], name, seen[name])
    fastest = max(peers, key=lambda name: median(seen[name]))
    report("agent, turns/s", seen["agent"], fastest, seen[fastest])
    report("replay, steps/s", seen["replay"], fastest, seen[fastest])
    return {name: median(seen[name]) for name in ["cairnflow", *peers]}


def compare_with_disk(load: Load, rounds: int) -> None:
    lone = "chain --runs 100 --steps 100 --in-flight 1"
    pairs = [(load(lone)["steps_per_s"], peer("disk", 100, 100, 1)) for _ in range(rounds)]
    report("lone run, steps/s", [ours for ours, _ in pairs], "disk", [disk for _, disk in pairs])


def compare_lengths(load: Load, rounds: int) -> None:
    for work, workload, size in [
        ("steps", "chain --runs 1 --in-flight 1 --steps", 3000),
        ("branches", "fan-out --runs 5 --width", 10_000),
    ]:
        millis: dict[int, list[float]] = defaultdict(list)
        for count in [size, 10 * size] * rounds:
            millis[count].append(1000 * count / load(f"{workload} {count}")["steps_per_s"])
        report(f"{10 * size:,} {work}, ms", millis[10 * size], f"{size:,}", millis[size])


def compare_reopening(load: Load, rounds: int) -> None:
    for after, flag in [("a shutdown", ""), ("SIGKILL", "--kill")]:
        seen: dict[int, list[Figures]] = defaultdict(list)
        for further in range(0, rounds * FURTHER_RUNS_PER_ROUND, FURTHER_RUNS_PER_ROUND):
            for finished in [100_000, 1_000_000]:
                seen[finished].append(load(f"reopen --finished {finished + further} --open 1000 {flag}"))
        for key in ["reopen_ms", "new_id_ms", "index_ms"]:
            few, many = ([figures[key] for figures in all_rounds] for all_rounds in seen.values())
            report(f"1,000,000 finished, after {after}, {key}", many, "100,000", few)


def chart(speeds: dict[str, float]) -> str:
    label_width, bar_width, row_height = 90, 460, 28
    rows = []
    for row, (name, speed) in enumerate(sorted(speeds.items(), key=lambda item: -item[1]), start=1):
        top, width = 12 + row * row_height, max(1, round(bar_width * speed / max(speeds.values())))
        rows.append(
            f'<text x="{label_width - 8}" y="{top + 14}" text-anchor="end">{name}</text>'
            f'<rect x="{label_width}" y="{top}" width="{width}" height="20" fill="#2f6f5e"/>'
            f'<text x="{label_width + width + 8}" y="{top + 14}">{speed:,.0f}</text>\n'
        )
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="640" height="{48 + len(rows) * row_height}" '
        'font-family="sans-serif" font-size="14">\n<rect width="100%" height="100%" fill="white"/>\n'
        '<text x="12" y="24" font-weight="bold">Steps a second: chains of 10 steps, many in flight</text>\n'
        f"{''.join(rows)}</svg>\n"
    )


def main() -> None:
    parts = ["peers", "disk", "lengths", "reopen"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3, choices=range(1, 100), metavar="N")
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    parser.add_argument("--peers", nargs="+", choices=PEER_RUNS, default=list(PEER_RUNS))
    parser.add_argument("--chart", type=Path, help="write the chain's figures there, as SVG")
    parser.add_argument("--load", help="a `load` binary to use instead of building one")
    options = parser.parse_args()
    load = load_with(options.load or build_load())
    print("| Work | Cairnflow | Compared with | Its figure | Ratio |\n|---|---|---|---|---|")
    if "peers" in options.only:
        speeds = compare_with_peers(load, options.rounds, options.peers)
        if options.chart:
            options.chart.write_text(chart(speeds))
    for part, compare in [("disk", compare_with_disk), ("lengths", compare_lengths), ("reopen", compare_reopening)]:
        if part in options.only:
            compare(load, options.rounds)


if __name__ == "__main__":
    main()
