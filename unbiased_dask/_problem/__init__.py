"""Models, observations, quantities, problem files and presets. Input is checked here, once."""

from .functions import dumps, load_function
from .loading import load_problem
from .models import LinearModel, Model, NonlinearModel
from .observations import Observations
from .presets import PRESETS, simulated_truth
from .presets.writing import write_preset
from .problem import Problem
from .record import fingerprint, from_record, to_record

__all__ = [
    "PRESETS",
    "LinearModel",
    "Model",
    "NonlinearModel",
    "Observations",
    "Problem",
    "dumps",
    "fingerprint",
    "from_record",
    "load_function",
    "load_problem",
    "simulated_truth",
    "to_record",
    "write_preset",
]
