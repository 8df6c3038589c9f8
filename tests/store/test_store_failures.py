"""A failed write names its cause, and leaves a store that resumes."""

import os
import shutil

import pytest

from tests.store import support
from tests.store.support import child, create, finish, read, receive, samples
from unbiased_dask._errors import InputError, RunError
from unbiased_dask._store import Reader, Writer, bucket, check_new

pytestmark = pytest.mark.usefixtures("small_chunks")


def test_a_full_disk(small_disk):
    location, ballast = small_disk / "run.zarr", small_disk / "ballast"

    def fill():
        ballast.write_bytes(bytes(shutil.disk_usage(small_disk).free - 8192))

    fill()
    with pytest.raises(RunError, match=r"No space left.*start `run` again"):
        create(location)
    ballast.unlink()
    with pytest.raises(RunError, match=r"No space left.*resumed"), create(location) as writer:
        writer.add(samples(range(10)))
        writer.flush()
        fill()
        writer.add(samples(range(10, 40)))
    assert read(Reader.open(location)) == (list(range(10)), [])
    ballast.unlink()
    assert finish(location, 40) == []


def test_a_file_size_limit(location):
    with create(location) as writer:
        writer.add(samples(range(20)))
    with child(support.write_under_size_limit, location) as (_, pipe):
        message = receive(pipe)
    assert "File too large" in message and "can be resumed" in message
    assert read(Reader.open(location)) == (list(range(20)), [])
    assert not list(location.glob("records/partial-*"))
    assert finish(location, 40) == []


def test_a_read_only_folder(location):
    with create(location) as writer:
        writer.add(samples(range(5)))
    paths = [location.parent, *location.parent.rglob("*")]
    for path in paths:
        path.chmod(0o555)
    try:
        with child(support.use_without_rights, location.parent) as (_, pipe):
            outcomes = receive(pipe)
    finally:
        for path in paths:
            path.chmod(0o755)
    if outcomes is None:
        pytest.skip("root cannot give up its rights here")
    rows, resumed, created = outcomes
    assert rows == (list(range(5)), [])
    assert isinstance(resumed, RunError) and "Permission denied" in str(resumed)
    assert isinstance(created, InputError) and "read-only" in str(created)
    assert finish(location, 10) == []


def test_a_flush_can_follow_one_that_was_interrupted(location, monkeypatch):
    replace, countdown = os.replace, [-1]

    def interrupted(source, target):
        countdown[0] -= 1
        if countdown[0] == 0:
            raise KeyboardInterrupt
        replace(source, target)

    monkeypatch.setattr(os, "replace", interrupted)
    with create(location) as writer:
        for step in range(1, 13):
            writer.add(samples(writer.pending(0, 5 * step)[1:]))
            countdown[0] = step
            with pytest.raises(KeyboardInterrupt):
                writer.flush()
            assert read(Reader.open(location))[1] == []
    assert read(Reader.open(location)) == (list(range(1, 60)), [])


def test_a_failed_last_flush_does_not_hide_the_first_error(location):
    with pytest.raises(ZeroDivisionError) as caught, create(location) as writer:
        writer.add(samples([0]))
        (location / "value" / "c").touch()
        raise ZeroDivisionError
    assert "not saved" in caught.value.__notes__[0]


@pytest.mark.parametrize("hanging", [False, True])
def test_a_failing_s3_server(s3, monkeypatch, hanging):
    location = s3.new_url()
    with create(location) as writer:
        writer.add(samples(range(5)))
    monkeypatch.setattr(bucket, "ATTEMPTS", 1)
    monkeypatch.setattr(bucket, "SILENCE_SECONDS", 1.5)
    writer = Writer.open(location)
    reason = "(no answer in time|Read timeout)" if hanging else "The server is broken"
    try:
        with pytest.raises(RunError, match=f"S3 request failed.*{reason}.*resumed"), writer:
            writer.add(samples(range(5, 10)))
            s3.failing = not hanging
            if hanging:
                s3.answering.clear()
        if not hanging:
            with pytest.raises(RunError, match="Cannot read"):
                Reader.open(location)
            with pytest.raises(InputError, match="Cannot create"):
                check_new(s3.new_url())
    finally:
        s3.failing = False
        s3.answering.set()
    monkeypatch.setattr(bucket, "SILENCE_SECONDS", 10.0)
    assert finish(location, 10) == []


def test_a_missing_bucket(s3):
    for action in (check_new, Reader.open):
        with pytest.raises(InputError, match=r"bucket .* does not exist"):
            action("s3://absent/run.zarr")
