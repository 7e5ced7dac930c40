"""Runs benchmarks, and prints their medians and ratios as a table."""

import argparse
import asyncio
import gc
import statistics
import sys
from collections import defaultdict
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

Figures = dict[str, float]
Benchmark = Callable[[], Coroutine[Any, Any, Figures]]


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) > 100 else f"{value:.2f}"


def summary(values: list[float]) -> str:
    spread = f" ({figure(min(values))} to {figure(max(values))})" if len(values) > 1 else ""
    return figure(statistics.median(values)) + spread


def main(
    program: str,
    description: str | None,
    benchmarks: Mapping[str, Benchmark],
    peers: tuple[str, ...],
    once: tuple[str, ...] = (),
) -> None:
    """A peer's figure has the same label as ours, after its name. Those in `once` are long."""
    parser = argparse.ArgumentParser(prog=program, description=description)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(benchmarks)} (default all)")
    runs_help = "default 3" + (f", but always 1 for {', '.join(once)}" if once else "")
    parser.add_argument("--runs", type=int, default=3, help=runs_help)
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(benchmarks):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    gc.disable()  # a pause in the subscriber would be blamed on the service
    headings = ["measure", "streamsched", *(each for peer in peers for each in (peer, "ratio"))]
    print(f"| {' | '.join(headings)} |\n{'|---' * len(headings)}|")
    for name in arguments.names or benchmarks:
        samples: defaultdict[str, list[float]] = defaultdict(list)
        for run in range(1 if name in once else arguments.runs):
            print(f"{name}, run {run + 1}", file=sys.stderr)
            for label, value in asyncio.run(benchmarks[name]()).items():
                samples[label].append(value)
            gc.collect()
        for label, ours in samples.items():
            if not label.startswith(peers):
                cells = [_beside(ours, samples.get(f"{peer} {label}")) for peer in peers]
                print(f"| {' | '.join([label, summary(ours), *cells])} |", flush=True)


def _beside(ours: list[float], theirs: list[float] | None) -> str:
    if not theirs:
        return " | "
    median = statistics.median(theirs)
    return f"{summary(theirs)} | " + (f"{statistics.median(ours) / median:.2f}" if median else "")
