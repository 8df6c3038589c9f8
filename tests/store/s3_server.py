"""moto's S3 server on loopback, with an environment that reaches nothing else."""

import os
import secrets
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from unittest import mock

import boto3
from moto.moto_server.werkzeug_app import create_backend_app
from werkzeug.serving import WSGIRequestHandler, make_server

BUCKET = "runs"
_FAILURE = b"<Error><Code>InternalError</Code><Message>The server is broken</Message></Error>"


class _Quiet(WSGIRequestHandler):
    def log(self, *arguments):
        """Requests would drown a failing test's output."""


class S3Server:
    """Set `failing` to answer every request with status 500. Clear `answering` to hang."""

    def __init__(self):
        self.failing = False
        self.answering = threading.Event()
        self.answering.set()
        self._moto = create_backend_app("s3")
        self._one_at_a_time = threading.Lock()

    def new_url(self) -> str:
        return f"s3://{BUCKET}/{secrets.token_hex(6)}/run.zarr"

    def __call__(self, environ, start_response):
        hung = not self.answering.is_set()
        self.answering.wait()
        if self.failing or hung:
            environ["wsgi.input"].read(int(environ.get("CONTENT_LENGTH") or 0))
            start_response("500 Internal Server Error", [("Content-Type", "application/xml")])
            return [_FAILURE]
        # S3 checks a write's condition atomically, and moto's threads do not.
        with self._one_at_a_time:
            return list(self._moto(environ, start_response))


@contextmanager
def s3_server() -> Iterator[S3Server]:
    """Serve the bucket `runs`. This process and its children find it through `os.environ`."""
    server = S3Server()
    http = make_server("127.0.0.1", 0, server, threaded=True, request_handler=_Quiet)
    thread = threading.Thread(target=http.serve_forever, args=(0.05,), daemon=True)
    thread.start()
    environment = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(("AWS_", "FSSPEC_")) and not name.lower().endswith("_proxy")
    }
    environment |= {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{http.server_port}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_CONFIG_FILE": os.devnull,
        "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
    }
    try:
        with mock.patch.dict(os.environ, environment, clear=True):
            boto3.Session().client("s3").create_bucket(Bucket=BUCKET)
            yield server
    finally:
        server.answering.set()
        http.shutdown()
        thread.join()
        http.server_close()
