import json
import re
import subprocess
import sys

import pytest

import unbiased_dask as ud
from tests.farm.runs import COMMAND, command, printed, values
from unbiased_dask._problem import PRESETS

KEYS = """estimate std_error ci_low ci_high rmse bias samples requested complete cost pilot_cost
cpu_seconds diverged method variant seed""".split()  # noqa: SIM905


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_first_run_names_its_store_and_seed_and_shows_the_exact_value(tmp_path):
    done = subprocess.run([*COMMAND, "run", "nile"], capture_output=True, text=True, check=True)
    (store,) = tmp_path.iterdir()
    seed = ud.aggregate(store).seed
    for expected in (
        f"Seed {seed}",
        store.name,
        "Dashboard at http://127.0.0.1:",
        "predicted work",
    ):
        assert expected in done.stderr
    assert re.search(r"[\d,]+ of [\d,]+ samples, error [\d.]+, \d:\d\d:\d\d left", done.stderr)
    assert re.search(r"exact\n +x1 +79\d\.\d+ +0\.\d+ .* 798\.08", done.stdout)
    command("run", "nile", "--seed", seed, "--store", "again")
    assert values("again") == values(store)


def test_json_is_all_that_standard_output_holds():
    run = printed(command("run", "ou2", "--samples", "1e3", "--seed", 1, "--store", "s", "--json"))
    assert set(KEYS) <= set(run)
    assert (run["samples"], run["complete"], run["method"]) == (1000, True, "tuned")
    assert printed(command("aggregate", "s", "--json")) == run
    assert printed(command("resume", "s", "--json")) == run
    assert printed(command("resume", "s", "--samples", 1200, "--json"))["samples"] == 1200


def test_aggregate_prints_the_cells_and_writes_csv(tmp_path):
    command("run", "nile", "--samples", 500, "--seed", 1, "--store", "s")
    done = command("aggregate", "s", "--output", "out.csv")
    assert re.search(r"level +particle level +count +mean +second moment +cost", done.stdout)
    assert (tmp_path / "out.csv").read_text().startswith("component,estimate,std_error,")


def test_aggregate_and_help_import_neither_numba_nor_dask():
    command("run", "nile", "--samples", 500, "--seed", 1, "--store", "s")

    def imported(*arguments):
        words = [sys.executable, "-X", "importtime", *COMMAND[1:], *arguments]
        log = subprocess.run(words, capture_output=True, text=True, check=True).stderr
        return set(re.findall(r"\| +(\w+)$", log, re.MULTILINE))

    heavy = {"numba", "dask", "distributed"}
    assert not imported("aggregate", "s") & heavy
    assert not imported("--help") & (heavy | {"numpy"})
    assert imported("resume", "s", "--samples", "600") >= heavy


def test_init_then_reference():
    assert command("init", "nile", "mine").exit_code == 0
    exact = printed(command("reference", "mine/problem.toml", "--json"))
    assert exact == {
        "time": 1970,
        "mean": [pytest.approx(798.080582)],
        "covariance": [[pytest.approx(4709.77079)]],
    }
    assert "798.08058" in command("reference", "nile").stdout
    assert all(re.search(rf" {name}[,.]", command("init", "--help").stdout) for name in PRESETS)


def test_a_nonlinear_run_says_what_its_limit_is():
    for words in ("run double-well --samples 400 --seed 1 --store s", "resume s", "aggregate s"):
        assert "not the Bayesian posterior" in command(*words.split()).stdout


def test_a_diverged_run_fails_and_says_what_to_change():
    options = "--method coupled-sum --variant vanilla --base-level 1 --seed 1 --json"
    done = command("run", "ou2-sharp", *options.split())
    result = json.loads(done.stdout)
    assert (done.exit_code, result["estimate"], result["diverged"] > 0) == (1, None, True)
    assert "--scheme stable" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "named"),
    [
        ("run nil", "nile"),
        ("run absent.toml", "absent.toml"),
        ("run nile --samples 0", "--samples"),
        ("run nile --samples 2.5", "--samples"),
        ("run nile --tol nan", "--tol"),
        ("run nile --tol 1 --samples 5", "only one"),
        ("run nile --time-limit -1", "--time-limit"),
        ("run nile --seed -1", "--seed"),
        ("run nile --base-particles 1", "--base-particles"),
        ("run nile --base-level 5 --max-level 4", "--max-level"),
        ("run nile --method coupled-sum --base-level 8", "--max-level"),
        ("run nile --base-level 40", "steps"),
        ("run nile --method enkbf --max-level 5", "--max-level"),
        ("run nile --distribution log --alpha 0.5", "--alpha"),
        ("run nile --workers 0", "workers"),
        ("run nile --samples-per-task 0", "--samples-per-task"),
        ("resume absent", "absent"),
        ("aggregate absent", "absent"),
        ("reference lorenz63", "linear"),
        ("init nil folder", "nile"),
    ],
)
def test_bad_input_gets_one_sentence_and_starts_nothing(arguments, named, tmp_path, monkeypatch):
    monkeypatch.setattr("unbiased_dask._running.connect", None)
    done = command(*arguments.split())
    assert (done.exit_code, done.stdout, len(done.stderr.splitlines())) == (2, "", 1)
    assert named in done.stderr
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("body", ["1 / 0", "x[:, :0]", "x * float('nan')"])
def test_a_bad_drift_is_refused_before_the_cluster_starts(body, tmp_path, monkeypatch):
    monkeypatch.setattr("unbiased_dask._running.connect", None)
    command("init", "double-well", ".")
    (tmp_path / "model.py").write_text(f"def drift(x, t):\n    return {body}\n")
    text = (tmp_path / "problem.toml").read_text()
    text = re.sub(r"(?m)^drift = .*", 'drift = "model.py:drift"', text)
    (tmp_path / "problem.toml").write_text(re.sub(r"(?m)^parameters = .*", "", text))
    done = command("run", "problem.toml")
    assert done.exit_code == 2
    assert re.search("ZeroDivisionError|shape|NaN", done.stderr)


def test_run_never_overwrites_a_store():
    command("run", "nile", "--samples", 10, "--seed", 1, "--store", "s")
    before = values("s")
    done = command("run", "nile", "--samples", 10, "--seed", 2, "--store", "s")
    assert (done.exit_code, values("s")) == (2, before)
    assert "resume" in done.stderr
