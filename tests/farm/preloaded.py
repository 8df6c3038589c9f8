"""What a forked scheduler or worker finds ready."""

import distributed.cli.dask_scheduler
import distributed.cli.dask_worker
import distributed.http.scheduler.prometheus  # noqa: F401
import numba
import scipy.linalg  # noqa: F401

import unbiased_dask._farm.worker  # noqa: F401

numba.njit(lambda: 0)()  # Numba's first call loads its tables
