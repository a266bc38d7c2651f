"""Run the benchmarks, each in a fresh process, and print their tables as Markdown."""

import argparse
import subprocess
import sys

NAMES = (
    "few_runs",
    "dependent",
    "accuracy",
    "speed",
    "out_of_core",
    "fanout",
    "chaos",
    "many_workers",
    "simulated_queue",
)

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("--only", choices=NAMES, action="append", help="just this one; may repeat")
parser.add_argument("--quick", action="store_true", help="small sizes, to see that they work")
options = parser.parse_args()
for name in options.only or NAMES:
    print(f"\n# {name}\n", flush=True)
    command = [sys.executable, "-m", f"benchmarks.{name}", *["--quick"] * options.quick]
    subprocess.run(command, check=True)
