"""The page as a file: its text, its commands and what writing it needs."""

import base64
import html
import re
import shlex
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest

import unbiased_dask as ud
from unbiased_dask._aggregate import StoredRun
from unbiased_dask._cli.commands import run as run_command
from unbiased_dask._report.repeating import repeat_commands


def text_of(markup):
    return html.unescape(re.sub(r"<[^>]*>", "", markup))


def test_names_stay_text_in_the_page_and_in_its_pictures(odd_page):
    page, _, names = odd_page
    markup = page.read_text(encoding="utf-8")
    assert "<script" not in markup
    assert "<img src=a>" not in markup
    picture = base64.b64decode(re.search(r'<img src="data:[^,]*,([^"]*)', markup)[1])
    drawn = set(ElementTree.fromstring(picture).itertext())
    for name in names:
        assert name in text_of(markup)
        assert name in drawn


def test_the_answer_and_the_verdict_come_first(odd_page):
    text = text_of(odd_page[0].read_text(encoding="utf-8"))
    parts = [
        "95% interval", "The run is finished", "The filtered path", "The running estimate",
        "Second moments", "The largest samples", "Throughput", "Settings",
    ]  # fmt: skip
    assert sorted(parts, key=text.index) == parts


def test_the_command_repeats_the_run(odd_page):
    page, store, _ = odd_page
    command = text_of(re.findall(r"<pre>.*</pre>", page.read_text(encoding="utf-8"))[-1])
    program, verb, *arguments = shlex.split(command)
    given = run_command.make_context(verb, arguments).params
    problem = StoredRun.open(store).problem
    assert (program, verb, given.pop("problem")) == ("unbiased-dask", "run", problem.name)
    del given["as_json"]
    again = ud.estimate(problem, **given | {"workers": 1})
    np.testing.assert_array_equal(again.estimate, ud.aggregate(store).estimate)


def test_an_extended_run_is_repeated_from_its_first_tolerance(make_problem, make_store):
    first, second = repeat_commands(StoredRun.open(make_store(make_problem(), pilot_tol=0.5)))
    assert first.startswith("ud.estimate(problem, seed=1, method='enkbf'")
    assert first.endswith("tol=0.5, store='repeat.zarr')")
    assert second == "ud.resume('repeat.zarr', samples=200)"


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"index": [], "planned": False, "requested": None}, "ud.resume("),
        ({"index": [0, 1, 5]}, "3 samples have no wall time"),
        ({"shift": np.nan}, "No estimate: the run diverged."),
    ],
)
def test_a_run_in_trouble_still_gets_a_page(make_problem, make_store, tmp_path, options, words):
    ud.report(make_store(make_problem(), **options), tmp_path / "page.html")
    text = text_of((tmp_path / "page.html").read_text(encoding="utf-8"))
    assert words in text
    assert not re.search(r"\b(nan|inf|None)\b", text)


def test_an_unwritable_output_is_an_input_error(make_problem, make_store, tmp_path):
    with pytest.raises(ud.InputError, match="cannot write"):
        ud.report(make_store(make_problem(), index=[]), tmp_path / "missing" / "page.html")


def test_a_report_needs_no_dask_numba_pyplot_or_users_code(make_problem, make_store, tmp_path):
    store = make_store(make_problem(quantity=lambda x: x**2), index=[0])
    script = """
import sys, matplotlib, unbiased_dask as ud
before = dict(dict.items(matplotlib.rcParams))
ud.report(*sys.argv[1:])
assert dict(dict.items(matplotlib.rcParams)) == before
print(sorted({"dask", "distributed", "numba", "matplotlib.pyplot"} & set(sys.modules)))
"""
    command = [sys.executable, "-c", script, store, tmp_path / "page.html"]
    assert subprocess.check_output(command, text=True).strip() == "[]"
    assert "expectation of <lambda>" in text_of((tmp_path / "page.html").read_text("utf-8"))
