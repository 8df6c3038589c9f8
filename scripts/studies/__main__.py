"""Runs the named studies, or all of them. Every seed is fixed."""

from functools import partial

from scripts.parts import chosen_parts
from scripts.studies import coverage
from scripts.studies.desk import open_desk

STUDIES = {
    "coverage": coverage.coverage,
}
# Each problem's coverage can also be asked for alone.
SINGLES = {
    f"coverage-{name}": partial(coverage.coverage, names=(name,)) for name in coverage.PROBLEMS
}

for study, effort in chosen_parts(STUDIES, SINGLES):
    with open_desk(effort) as desk:
        study(desk)
