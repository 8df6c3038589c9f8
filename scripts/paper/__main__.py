"""Runs the named studies, or all of them. Tables go to standard output, progress to errors."""

import logging
from pathlib import Path

import click

import unbiased_dask as ud
from scripts.paper import bias, comparison, cost, ideal, moments
from scripts.paper.lab import Lab, log
from unbiased_dask._farm.clusters import ClusterOptions, connect

STUDIES = {
    "moments": moments.study,
    "bias": bias.study,
    "cost": cost.study,
    "iid": ideal.study,
    "comparison": comparison.study,
}
FULL_EFFORT = 16
_FOLDER = click.Path(file_okay=False, path_type=Path)


@click.command()
@click.argument("studies", nargs=-1, type=click.Choice(list(STUDIES)))
@click.option("--full", is_flag=True, help="16 times the samples, and d = 500 at full size.")
@click.option("--scheduler", metavar="ADDRESS", help="A Dask scheduler; by default, this machine.")
@click.option("--workers", type=int, help="Threads on this machine; by default, one per core.")
@click.option("--folder", type=_FOLDER, default="runs/paper", show_default=True, help="For stores.")
@click.option("--images", type=_FOLDER, help="For figures; by default, the stores' folder.")
def main(
    studies: tuple[str, ...], full: bool, scheduler: str | None, workers: int | None, folder: Path,
    images: Path | None,
) -> None:  # fmt: skip
    """Reproduce the paper. A second call computes only what the folder lacks."""
    log.addHandler(logging.StreamHandler())
    log.setLevel(logging.INFO)
    try:
        options = ClusterOptions(workers=workers, scheduler=scheduler)
        with connect(options, processes=False) as connection:
            lab = Lab(connection.client, folder, images or folder, FULL_EFFORT if full else 1, full)
            for name in studies or STUDIES:
                print(f"\n## {name}\n", flush=True)
                STUDIES[name](lab)
    except (ud.InputError, ud.RunError) as error:
        raise click.ClickException(str(error)) from None


if __name__ == "__main__":
    main(prog_name="scripts/reproduce-paper")
