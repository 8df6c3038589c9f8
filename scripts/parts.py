"""The command line of a script that has named parts."""

import sys
from collections.abc import Mapping


def chosen_parts(parts: Mapping[str, object]) -> list[str]:
    """The names given as arguments, or all of them."""
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"No part is named {', '.join(sorted(unknown))}; choose from {', '.join(parts)}.")
    return sys.argv[1:] or list(parts)
