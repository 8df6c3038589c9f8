"""Runs the named parts of the benchmark, or all of them. Use an otherwise idle machine."""

from scripts.benchmarks import commands, kernel, scale
from scripts.parts import chosen_parts

PARTS = {
    "kernel": kernel.against_baseline,
    "limits": kernel.against_limits,
    "blocks": kernel.blocks,
    "farm": commands.farm,
    "rates": commands.rates,
    "scale": scale.scale,
    "growth": commands.growth,
    "reading": commands.reading,
    "start-up": commands.start_up,
}

for part, _ in chosen_parts(PARTS, {}):
    part()
