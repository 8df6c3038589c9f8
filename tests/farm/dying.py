"""`python -m tests.farm.dying MOMENT COMMAND...`: a command whose driver gets `kill -9`.

It comes just after a save: of the third job of a "pilot", or of the first 10 "samples".
"""

import os
import signal
import sys
from itertools import count

from unbiased_dask._cli import main
from unbiased_dask._farm.piloting import PilotFarm
from unbiased_dask._store import Writer

_jobs = count(1)


def measure_and_die(farm, job, measure=PilotFarm.measure):
    output = measure(farm, job)
    if next(_jobs) == 3:
        farm.save()
        os.kill(os.getpid(), signal.SIGKILL)
    return output


def add_and_die(writer, rows, add=Writer.add):
    add(writer, rows)
    if writer.finished >= 10:
        writer.flush()
        os.kill(os.getpid(), signal.SIGKILL)


if __name__ == "__main__":
    if sys.argv[1] == "pilot":
        PilotFarm.measure = measure_and_die
    else:
        Writer.add = add_and_die
    main(sys.argv[2:])
