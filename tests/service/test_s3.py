"""Saves, stores and the command on S3: moto's server on loopback, with a hook that can disturb a request."""

import os
import socket
import threading
import uuid
from concurrent.futures import ThreadPoolExecutor

import fsspec
import numpy as np
import pytest
import s3fs
import xarray as xr
from click.testing import CliRunner
from werkzeug import Request, Response
from werkzeug.serving import make_server

import daskrp as rp
from daskrp.cli import main
from tests.storage.support import assert_equal
from tests.support import gaussian

X = gaussian((6, 4))


class Server:
    """S3. Before a request is served, `hooks` may act, or answer in its place."""

    def __init__(self):
        from moto.server import DomainDispatcherApplication, create_backend_app

        self.moto, self.hooks = DomainDispatcherApplication(create_backend_app), []
        self.one_at_a_time = threading.Lock()  # moto's conditional writes are not atomic

    def __call__(self, environ, start_response):
        request = Request(environ, populate_request=False)
        for hook in list(self.hooks):
            if answer := hook(request):
                request.get_data()
                return answer(environ, start_response)
        with self.one_at_a_time:
            return self.moto(environ, start_response)

    def once(self, method, folder, action):
        """Let `action` come before the next such request for a file in `folder`."""

        def hook(request):
            if request.method == method and f"/{folder}/" in request.path:
                self.hooks.remove(hook)
                return action()

        self.hooks.append(hook)


def refusal(status, code):
    return Response(f"<Error><Code>{code}</Code><Message>{code}</Message></Error>", status)


@pytest.fixture(scope="module")
def running():
    """Point every S3 client of this process at the server, and away from the user's own account."""
    with pytest.MonkeyPatch.context() as patch:
        for name in [name for name in os.environ if name.startswith("AWS_")]:
            patch.delenv(name)
        for name, value in {
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_ACCESS_KEY_ID": "dummy",
            "AWS_SECRET_ACCESS_KEY": "dummy",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_MAX_ATTEMPTS": "1",
        }.items():
            patch.setenv(name, value)
        http = make_server("127.0.0.1", 0, server := Server(), threaded=True)
        patch.setenv("AWS_ENDPOINT_URL", endpoint := f"http://127.0.0.1:{http.port}")
        patch.setitem(fsspec.config.conf, "s3", {"endpoint_url": endpoint, "key": "dummy", "secret": "dummy"})
        threading.Thread(target=http.serve_forever, daemon=True).start()
        yield server
        http.shutdown()


@pytest.fixture
def server(running):
    yield running
    unused, running.hooks = running.hooks, []
    assert not unused


@pytest.fixture
def s3(server):
    return s3fs.S3FileSystem(skip_instance_cache=True, use_listings_cache=False)


@pytest.fixture
def bucket(s3):
    s3.mkdir(name := uuid.uuid4().hex)
    return f"s3://{name}"


@pytest.fixture
def store(bucket):
    return rp.SketchStore.create(f"{bucket}/run [1]", rp.MatrixSketch(X.shape, 4))


@pytest.fixture
def rival(store):
    """The store as another process has it, with a cache of listings of its own."""
    return rp.SketchStore(store.url, storage_options={"skip_instance_cache": True})


@pytest.fixture
def daskrp(tmp_path):
    xr.DataArray(X, dims=("time", "x"), name="v").to_netcdf(source := tmp_path / "x.nc")
    return lambda command, *more: CliRunner().invoke(
        main, [command, str(source), *more], catch_exceptions=False
    )


def assert_holds(store, x):
    np.testing.assert_allclose(store.read().svd().reconstruct(), x, atol=1e-9)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_a_key_is_never_a_pattern(suffix, bucket, s3):
    rp.svd(X, 1).save(neighbour := f"{bucket}/run1/r1{suffix}")
    for rank in (2, 3):
        rp.svd(X, rank).save(url := f"{bucket}/run[1]/r[1]{suffix}")
        assert_equal(rp.load(url), rp.svd(X, rank))
    assert (rp.load(neighbour).rank, len(s3.ls(f"{bucket}/run[1]"))) == (1, 1)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
@pytest.mark.parametrize("command", [("project", "-k"), ("svd", "-r")])
def test_the_commands_output_is_never_a_pattern(command, suffix, daskrp, bucket, s3):
    rp.svd(X, 1).save(neighbour := f"{bucket}/run1/r1{suffix}")
    url = f"{bucket}/run[1]/r[1]{suffix}"
    for size in "23":
        done = daskrp(*command, size, "-o", url, "--overwrite")
        assert done.exit_code == 0, done.output
    assert (rp.load(neighbour).rank, len(s3.ls(f"{bucket}/run[1]"))) == (1, 1)
    if command[0] == "svd":
        np.testing.assert_allclose(rp.load(url).s, np.linalg.svdvals(X)[:3])
    elif suffix == ".nc":
        np.testing.assert_allclose(xr.load_dataset(s3.cat_file(url), engine="netcdf4").v, rp.project(X, 3))
    else:
        np.testing.assert_allclose(xr.open_zarr(url).v, rp.project(X, 3))


@pytest.mark.parametrize("name", ["r.nc", "r.zarr"])
def test_a_mistyped_bucket_is_not_made(name, daskrp, s3):
    url, before = f"s3://mistyped/{name}", s3.ls("")
    for attempt in (rp.svd(X, 2).save, lambda url: rp.SketchStore.create(url, rp.MatrixSketch(X.shape, 2))):
        with pytest.raises(FileNotFoundError, match=r"s3://mistyped/.*bucket does not exist"):
            attempt(url)
    assert "bucket does not exist" in daskrp("project", "-k", "2", "-o", url).stderr
    assert s3.ls("") == before


@pytest.mark.usefixtures("running")
@pytest.mark.parametrize("role", ["--output", "--map", "input"])
def test_a_server_that_refuses_connections_is_one_line(role, daskrp, monkeypatch, tmp_path):
    url, output = "s3://bucket/x.nc", ("-o", str(tmp_path / "y.nc"))
    more = {"--output": ("-k", "2", role, url), "--map": (role, url, *output), "input": (url, "-k2", *output)}
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        endpoint = f"http://127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setitem(fsspec.config.conf["s3"], "endpoint_url", endpoint)
        done = daskrp("project", *more[role])
    assert (done.exit_code, len(done.stderr.splitlines())) == (1, 1)
    assert endpoint in done.stderr


@pytest.mark.parametrize("added_again", [False, True])
def test_a_part_that_is_compacted_between_open_and_read(added_again, store, rival, server, s3):
    store.add(X, key="all")
    (part,) = s3.find(f"{store.url}/parts")
    late = s3.cat_file(part)[:-2] + b"\1\0!"  # the same part with a zip comment, so with another ETag

    def compact():
        rival.compact()
        if added_again:
            s3.pipe_file(part, late)

    server.once("GET", "parts", compact)
    assert_holds(store, X)


@pytest.mark.parametrize(("status", "code"), [(500, "InternalError"), (403, "ExpiredToken")])
def test_a_failed_read_is_not_damage(status, code, store, server):
    store.add(X, key="all")
    server.once("GET", "parts", lambda: refusal(status, code))
    with pytest.raises(OSError, match=code):
        store.read()
    assert_holds(store, X)


def test_a_part_that_is_cut_short_is_damage(store, s3):
    store.add(X, key="all")
    (part,) = s3.find(f"{store.url}/parts")
    s3.pipe_file(part, s3.cat_file(part)[:-30])
    with pytest.raises(ValueError, match="damaged"):
        store.read()


@pytest.mark.parametrize("answer", [None, (412, "PreconditionFailed"), (409, "ConditionalRequestConflict")])
def test_the_loser_of_a_race_for_a_key_replaces_nothing(answer, store, rival, server):
    def first(key):
        rival.add(X, key=key)
        return answer and refusal(*answer)

    server.once("PUT", "parts", lambda: first("same"))
    assert not store.add(X, key="same")
    server.once("PUT", "parts", lambda: first("other"))
    with pytest.raises(ValueError, match="other content"):
        store.add(-X, key="other")
    assert_holds(store, 2 * X)


def test_a_cached_listing_hides_no_part(store, rival):
    store.add(X, key="first")
    fsspec.filesystem("s3").ls(f"{store.url}/parts")  # by the instance that the store has too
    rival.add(X, key="second")
    assert "second" in store


def test_a_conflict_with_a_write_that_fails_is_tried_again(store, server):
    server.once("PUT", "parts", lambda: refusal(409, "ConditionalRequestConflict"))
    assert store.add(X, key="all")
    assert_holds(store, X)


def test_of_many_writers_of_each_key_one_wins(store):
    with ThreadPoolExecutor(4) as pool:
        won = pool.map(lambda i: store.add(X[i // 4], (i // 4, 0), key=f"row {i // 4}"), range(24))
    assert np.reshape(list(won), (6, 4)).sum(axis=1).tolist() == [1] * 6
    store.compact()
    assert_holds(store, X)


def test_an_s3fs_that_cannot_create_exclusively_only_reads_a_store(store, monkeypatch):
    store.add(X, key="all")
    new = s3fs.S3FileSystem._pipe_file

    async def as_in_2024_10(self, path, data, chunksize=50 * 2**20, **kwargs):
        return await new(self, path, data, chunksize)

    monkeypatch.setattr(s3fs.S3FileSystem, "_pipe_file", as_in_2024_10)
    with pytest.raises(ImportError, match=r"s3fs>=2024\.12"):
        store.add(X, key="more")
    assert_holds(store, X)
