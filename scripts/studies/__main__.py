"""Runs the named studies, or all of them, on one local cluster. Every seed is fixed."""

import warnings
from functools import partial

import unbiased_dask as ud
from scripts.parts import chosen_parts
from scripts.studies import linear, nonlinear, rates
from unbiased_dask._farm.clusters import ClusterOptions, connect

STUDIES = {
    "efficiency": linear.efficiency,
    "bias": linear.bias,
    "coverage": linear.coverage,
    "slope": linear.slope,
    "units": linear.units,
    "ou500": linear.large,
    "rates": rates.rates,
    "vanilla-tail": rates.vanilla_tail,
    "nonlinear": nonlinear.agreement,
    "lorenz96": nonlinear.tracking,
}

names = chosen_parts(STUDIES)
# A run that warns counts like any other.
warnings.simplefilter("ignore", UserWarning)
with connect(ClusterOptions(), processes=False) as connection:
    for name in names:
        print(f"\n## {name}\n", flush=True)
        STUDIES[name](partial(ud.estimate, client=connection.client))
