"""`python dapper_side.py SETTING READINGS` prints DAPPER's seconds per particle-step, twice.

The first is for its EnKF as a user calls it, which also gathers statistics at every step. The
second is for its model and analysis alone. This runs in DAPPER's environment, without our package.
"""

import sys
import timeit
from importlib import import_module

import dapper.tools.progressbar
from dapper.da_methods.ensemble import EnKF, EnKF_analysis

PARTICLES = 1000

dapper.tools.progressbar.disable_progbar = True
HMM = import_module(f"dapper.mods.{sys.argv[1]}").HMM
HMM.tseq.BurnIn, HMM.tseq.Ko = 0, int(sys.argv[2]) - 1
truth, readings = HMM.simulate()


def whole():
    EnKF("PertObs", N=PARTICLES).assimilate(HMM, truth, readings, liveplots=False)


def bare():
    E = HMM.X0.sample(PARTICLES)
    for _, ko, t, dt in HMM.tseq.ticker:
        E = HMM.Dyn(E, t - dt, dt)
        if ko is not None:
            E = EnKF_analysis(E, HMM.Obs(ko)(E), HMM.Obs(ko).noise, readings[ko], "PertObs")


for action in (whole, bare):
    print(min(timeit.repeat(action, number=1, repeat=2)) / (HMM.tseq.K * PARTICLES))
