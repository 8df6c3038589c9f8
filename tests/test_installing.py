"""The package as users install it, away from the checkout. Dependencies are this environment's."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
UNGUARDED = """
import unbiased_dask as ud

print(ud.__file__)
nile = ud.load_problem("nile")
squares = ud.Problem(nile.model, nile.observations, quantity=lambda x: x**2)
print(ud.estimate(nile, samples=400, seed=1).samples, end=" ")
print(ud.estimate(squares, samples=20, seed=1).samples)
"""


def run(*words, **options):
    done = subprocess.run(list(map(str, words)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_elsewhere_the_command_and_an_unguarded_script_work(source, tmp_path):
    copy, site = tmp_path / "source", tmp_path / "site"
    shutil.copytree(ROOT / "unbiased_dask", copy / "unbiased_dask")
    for name in ("pyproject.toml", "README.md", ".gitignore"):
        shutil.copy(ROOT / name, copy)
    if source == "wheel":
        run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, copy)
        (requirement,) = tmp_path.glob("*.whl")
    else:
        author = ["-c", "user.name=tests", "-c", "user.email=tests@localhost"]
        for words in (["init"], ["add", "."], [*author, "commit", "-m", "Copy"]):
            run("git", *words, cwd=copy)
        requirement = f"git+{copy.as_uri()}"
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
    ]
    run(*pip, "--target", site, requirement)
    shutil.rmtree(copy)

    options = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(site)}}
    assert "798.08" in run(site / "bin" / "unbiased-dask", "run", "nile", **options)
    (tmp_path / "script.py").write_text(UNGUARDED)
    location, counts = run(sys.executable, "script.py", **options).splitlines()
    assert (Path(location).parent.parent, counts) == (site, "400 20")
