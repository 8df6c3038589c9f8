"""`python stopwatch.py FILE COMMAND...` runs the command, and writes what it used to the file.

A child's peak memory starts at its parent's. So this parent imports next to nothing.
"""

import os
import sys
import time

report, *words = sys.argv[1:]
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawn(words[0], words, os.environ), 0)
seconds = time.perf_counter() - start
megabytes = usage.ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
with open(report, "w") as file:
    print(seconds, usage.ru_utime + usage.ru_stime, megabytes, file=file)
sys.exit(status != 0)
