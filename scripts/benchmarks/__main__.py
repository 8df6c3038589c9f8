"""Runs the named parts of the benchmark, or all of them. Use an otherwise idle machine."""

import sys

from scripts.benchmarks import commands, kernel

PARTS = {
    "kernel": kernel.against_baseline,
    "limits": kernel.against_limits,
    "blocks": kernel.blocks,
    "farm": commands.farm,
    "rates": commands.rates,
    "growth": commands.growth,
    "start-up": commands.start_up,
}

if unknown := set(sys.argv[1:]) - set(PARTS):
    sys.exit(f"No part is named {', '.join(sorted(unknown))}; choose from {', '.join(PARTS)}.")
for name in sys.argv[1:] or PARTS:
    print(f"\n## {name}\n", flush=True)
    PARTS[name]()
