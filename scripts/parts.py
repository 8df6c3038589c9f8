"""The command line of a script that has named parts."""

import argparse
import time
from collections.abc import Iterator, Mapping
from typing import TypeVar

Part = TypeVar("Part")


def chosen_parts(
    usual: Mapping[str, Part], extra: Mapping[str, Part]
) -> Iterator[tuple[Part, float]]:
    """The parts named as arguments, or else the usual ones, each with the effort asked for."""
    parts = {**usual, **extra}
    parser = argparse.ArgumentParser(prog="scripts/study or scripts/benchmark")
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(parts))
    parser.add_argument(
        "--effort", type=float, default=1.0, help="the share of the full work, as in 0.05 to try it"
    )
    given = parser.parse_args()
    if unknown := set(given.names) - set(parts):
        parser.error(f"no part is named {', '.join(unknown)}; choose from {', '.join(parts)}")
    if not given.effort > 0:
        parser.error("--effort must be above 0")
    for name in given.names or usual:
        print(f"\n## {name}\n", flush=True)
        began = time.monotonic()
        yield parts[name], given.effort
        print(f"\n({time.monotonic() - began:.0f} s at effort {given.effort:g})", flush=True)
