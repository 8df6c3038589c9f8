"""The named options. They stand apart so that `--help` imports nothing heavy."""

METHODS = ("tuned", "single-term", "coupled-sum", "multilevel", "enkbf")
VARIANTS = ("deterministic", "vanilla")
SCHEMES = ("euler", "stable")
DISTRIBUTIONS = ("geometric", "log")
