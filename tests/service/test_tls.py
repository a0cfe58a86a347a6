"""Who is admitted to a cluster with TLS, and what the others are told."""

import runpy
import socket
import ssl
from types import SimpleNamespace

import click
import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, Security

import daskrp as rp
from daskrp.cluster.local import local_cluster
from tests.service.deployments import (
    DEPLOY,
    PATIENCE,
    address_in,
    daskrp,
    environment,
    local,
    running,
    security,
    succeeds,
    until,
)

certificates = SimpleNamespace(**runpy.run_path(DEPLOY / "certificates.py"))


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    state = tmp_path_factory.mktemp("tls")
    certificates.ensure(state / "other")
    with local(state, "--workers=1", "--no-dashboard"):
        address = address_in(state / "scheduler.json")
        yield SimpleNamespace(address=address, state=state, tls=state / "tls", other=state / "other")


@pytest.fixture
def x(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x = np.random.default_rng(0).standard_normal((30, 6))
    np.save("x.npy", x)
    return x


def flags(authority, cert, key=None):
    return (
        "--tls-ca-file",
        authority / "ca.pem",
        "--tls-cert",
        cert / "client.pem",
        "--tls-key",
        (key or cert) / "client.key",
    )


def error(address, *options):
    """Return what both `check` and a computing command say."""
    first, second = (
        daskrp("check", address, *options),
        daskrp("svd", "x.npy", "-r", 2, "--scheduler", address, *options),
    )
    assert (first.exit_code, second.exit_code, first.stderr) == (1, 1, second.stderr)
    assert len(first.stderr.splitlines()) == 1
    return first.stderr


def test_a_client_without_a_certificate_is_refused(cluster):
    def first_byte(context):
        with (
            socket.create_connection(
                ("127.0.0.1", int(cluster.address.rpartition(":")[2])), PATIENCE
            ) as plain,
            context.wrap_socket(plain) as link,
        ):
            return link.recv(1)

    context = ssl.create_default_context(cafile=cluster.tls / "ca.pem")
    context.check_hostname = False
    with pytest.raises(ssl.SSLError, match="CERTIFICATE_REQUIRED"):
        first_byte(context)
    with pytest.raises(OSError, match=r"Stream is closed|reset"):
        Client(cluster.address.replace("tls", "tcp"), set_as_default=False)
    context.load_cert_chain(cluster.tls / "client.pem", cluster.tls / "client.key")
    assert first_byte(context)


@pytest.mark.usefixtures("x")
def test_each_mistake_is_named(cluster):
    address, tls, other = cluster.address, cluster.tls, cluster.other
    plain = address.replace("tls", "tcp")
    assert "needs a TLS CA file and certificate" in error(address)
    assert "needs a TLS certificate" in error(address, "--tls-ca-file", tls / "ca.pem")
    assert "refused this client's certificate" in error(address, *flags(tls, other))
    assert "certificate of the scheduler at" in error(address, *flags(other, tls))
    assert "key values mismatch" in error(address, *flags(tls, tls, other))
    assert "include the key" in error(address, *flags(tls, tls)[:4])
    assert "PEM format" in error(address, *flags(tls, tls), "--tls-ca-file", "x.npy")
    assert f"requires TLS does; connect to {address}" in error(plain)
    assert f"require encryption; use {address}" in error(plain, *flags(tls, tls))
    with dask.config.set({"distributed.comm.tls.ca-file": "gone.pem"}):
        assert "CA file gone.pem is missing" in error(address, *flags(tls, tls)[2:])
    assert rp.check(address, security=security(tls)).ok  # and none of this has upset the scheduler


@pytest.mark.usefixtures("x")
def test_tls_to_a_scheduler_without(cluster):
    with local_cluster(0) as client:
        address = client.scheduler.address.replace("tcp", "tls")
        assert "does not speak TLS" in error(address, *flags(cluster.tls, cluster.tls))


@pytest.mark.parametrize("listens", [False, True], ids=["refusing", "silent"])
def test_a_scheduler_that_does_not_answer(cluster, listens):
    with socket.socket() as server:
        server.bind(("127.0.0.1", 0))
        if listens:
            server.listen()
        report = rp.check(
            f"tls://127.0.0.1:{server.getsockname()[1]}", security=security(cluster.tls), timeout=0.3
        )
    assert "did not answer within 0.3 s" in report.problems[0]


def test_expired_certificates(tmp_path):
    certificates.ensure(tmp_path, days=-0.5)
    with pytest.raises(click.ClickException, match="expired on"):
        certificates.ensure(tmp_path)
    tls = [
        f"--tls-ca-file={tmp_path}/ca.pem",
        f"--tls-cert={tmp_path}/scheduler.pem",
        f"--tls-key={tmp_path}/scheduler.key",
    ]
    loopback = ["--host=127.0.0.1", "--port=0", "--dashboard-address=127.0.0.1:0", "--no-dashboard"]
    with running("dask", "scheduler", *tls, *loopback, "--scheduler-file", tmp_path / "s.json"):
        report = rp.check(until(lambda: address_in(tmp_path / "s.json")), security=security(tmp_path))
    assert "certificate has expired" in report.problems[0]


COMMANDS = [
    ("svd", "-r", 2),
    ("pca", "-r", 2),
    ("tucker", "--ranks", 2),
    ("project", "-k", 2),
    ("sketch", "-r", 2),
]


@pytest.mark.usefixtures("x")
@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
def test_commands_take_the_options_and_do_not_record_them(cluster, command):
    remote = "--scheduler-file", cluster.state / "scheduler.json", *flags(cluster.tls, cluster.tls)
    for output, options in {"here.nc": (), "there.nc": remote}.items():
        done = daskrp(*command, "x.npy", "-o", output, *options)
        assert done.exit_code == 0, done.stderr
    here, there = xr.load_dataset("here.nc"), xr.load_dataset("there.nc")
    xr.testing.assert_allclose(here, there)
    assert here.attrs["settings"] == there.attrs["settings"]
    assert str(cluster.state) not in str(there.attrs)
    assert not Security().require_encryption  # the options have left nothing behind


def test_settings_from_the_environment(cluster, x):
    env = environment(
        DASK_SCHEDULER_ADDRESS=cluster.address,
        DASK_DISTRIBUTED__COMM__TLS__CA_FILE=cluster.tls / "ca.pem",
        DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT=cluster.tls / "client.pem",
        DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY=cluster.tls / "client.key",
    )
    assert f"{cluster.address}, encrypted" in succeeds("daskrp", "check", env=env)


def test_options_win_and_a_key_may_be_in_the_certificate(cluster, tmp_path):
    both = tmp_path / "both.pem"
    both.write_text((cluster.tls / "client.pem").read_text() + (cluster.tls / "client.key").read_text())
    with dask.config.set({"distributed.comm.tls.client.key": str(cluster.other / "client.key")}):
        done = daskrp(
            "check",
            cluster.address.removeprefix("tls://"),
            "--tls-ca-file",
            cluster.tls / "ca.pem",
            "--tls-cert",
            both,
        )
    assert (done.exit_code, done.stdout.splitlines()[0]) == (0, f"scheduler {cluster.address}, encrypted")
