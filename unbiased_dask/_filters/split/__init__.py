"""The split step. Read `plain` for the mathematics, and `step` for the same in compiled form.

`kernel` is the time loop, and `engine` its door from Python. Below them `algebra` has the matrix
functions, and `matrix` and `products` the loops over memory.
"""
