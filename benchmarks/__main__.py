"""Runs streamsched and BullMQ in turn on servers of its own, and prints medians and ratios."""

import argparse
import asyncio
import gc
import statistics
import sys
from collections import defaultdict

from benchmarks import capacity, punctuality

BENCHMARKS = {
    each.__name__: each
    for each in (
        punctuality.pacing,
        punctuality.idle,
        punctuality.alarms,
        punctuality.pressure,
        punctuality.lanes,
        capacity.throughput,
        capacity.growth,
        capacity.cluster,
        capacity.azure,
    )
}
PEER = "BullMQ "


def figure(value: float) -> str:
    return f"{value:,.0f}" if abs(value) > 100 else f"{value:.2f}"


def summary(values: list[float]) -> str:
    spread = f" ({figure(min(values))} to {figure(max(values))})" if len(values) > 1 else ""
    return figure(statistics.median(values)) + spread


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(BENCHMARKS)} (default all)")
    parser.add_argument("--runs", type=int, default=3, help="azure, at 12 minutes, runs once")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    gc.disable()  # a pause in the subscriber would be blamed on the service
    print("| measure | streamsched | BullMQ | ratio |\n|---|---|---|---|")
    for name in arguments.names or BENCHMARKS:
        samples: defaultdict[str, list[float]] = defaultdict(list)
        for run in range(1 if name == "azure" else arguments.runs):
            print(f"{name}, run {run + 1}", file=sys.stderr)
            for label, value in asyncio.run(BENCHMARKS[name]()).items():
                samples[label].append(value)
            gc.collect()
        for label, ours in samples.items():
            if theirs := samples.get(PEER + label):
                ratio = statistics.median(ours) / statistics.median(theirs)
                print(
                    f"| {label} | {summary(ours)} | {summary(theirs)} | {ratio:.2f} |", flush=True
                )
            elif not label.startswith(PEER):
                print(f"| {label} | {summary(ours)} | | |", flush=True)


main()
