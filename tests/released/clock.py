"""`python clock.py INSTANT python -m MODULE ARGS` runs the module as if it started at INSTANT."""

import runpy
import sys
import time
from datetime import datetime

if __name__ == "__main__":
    instant, _, _, *sys.argv = sys.argv[1:]
    real_time_ns = time.time_ns
    shift_ns = int(datetime.fromisoformat(instant).timestamp()) * 10**9 - real_time_ns()
    time.time_ns = lambda: real_time_ns() + shift_ns
    time.time = lambda: time.time_ns() / 10**9
    runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
