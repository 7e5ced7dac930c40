"""Run the simulation on many seeds, or replay one."""

import argparse
import sys
import time
import traceback
from collections import Counter
from itertools import product

from tests.simulation.pools.providers import ProviderWorld
from tests.simulation.pools.world import PoolWorld
from tests.simulation.record import Violation
from tests.simulation.world import World

_WORLDS = {"ordinary": World, "pools": PoolWorld, "providers": ProviderWorld}


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.simulation", description=__doc__)
    parser.add_argument("--seeds", type=int, default=1, help="how many seeds to run")
    parser.add_argument("--seed", type=int, default=0, help="the first seed")
    parser.add_argument(
        "--lanes", choices=_WORLDS, action="append", help="default: each seed runs with each kind"
    )
    parser.add_argument("--trace", action="store_true", help="print all that crossed the broker")
    parser.add_argument("--tally", action="store_true", help="print how often each thing happened")
    options = parser.parse_args()
    tally, failures, started = Counter(), 0, time.monotonic()
    seeds = range(options.seed, options.seed + options.seeds)
    for seed, lanes in product(seeds, options.lanes or _WORLDS):
        world, problem = _WORLDS[lanes](seed), None
        try:
            world.run()
        except Violation as violation:
            problem = str(violation)
        except Exception as error:
            problem = f"{error!r}\n{traceback.format_exc()}"
        if options.trace:
            print(world.record.transcript())
        if problem:
            failures += 1
            shown = problem if options.seeds == 1 else problem.splitlines()[0]
            print(f"seed {seed}, {lanes}: {shown}")
        tally += world.tally
    if options.tally:
        print(*(f"{number:10} {name}" for name, number in sorted(tally.items())), sep="\n")
    crashes = sum(number for name, number in tally.items() if name.startswith("crash"))
    print(
        f"{options.seeds} seeds, {tally['submit accepted']} jobs accepted, {crashes} crashes, "
        f"{failures} runs failed, {time.monotonic() - started:.0f} s"
    )
    if failures:
        print("replay one with: python -m tests.simulation --lanes KIND --seed N --trace")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
