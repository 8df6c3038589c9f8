"""`python -m unbiased_dask` is the `unbiased-dask` command."""

from unbiased_dask._cli import main

if __name__ == "__main__":
    main()
