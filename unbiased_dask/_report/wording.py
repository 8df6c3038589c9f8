"""Sentences that the terminal and the report share."""

from unbiased_dask._problem import InverseProblem, NonlinearModel, Problem


def limit_notes(problem: Problem) -> list[str]:
    """What is estimated, where that is not the Kalman-Bucy filter."""
    model, notes = problem.model, []
    if isinstance(problem, InverseProblem):
        notes.append(
            "This is the limit of ensemble Kalman inversion: the posterior only for a linear "
            "forward."
        )
    elif isinstance(model, NonlinearModel):
        notes.append(
            "The model is nonlinear: this is the mean-field filter, not the Bayesian posterior."
        )
    if model.taper is not None or model.inflation:
        notes.append("Localisation and inflation change the limit that is estimated.")
    return notes
