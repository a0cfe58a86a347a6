"""Make the certificates of one cluster: python deploy/certificates.py FOLDER.

The folder gets ca.pem, and ROLE.pem and ROLE.key for the scheduler, the workers and the clients. The
authority's own key is never written, so nobody can sign a further certificate.
"""

import os
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import click
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID as Usage

# Dask checks no host names, so only these usages keep a client from posing as the scheduler.
ROLES = {
    "scheduler": [Usage.SERVER_AUTH, Usage.CLIENT_AUTH],
    "worker": [Usage.SERVER_AUTH, Usage.CLIENT_AUTH],
    "client": [Usage.CLIENT_AUTH],
}
FILES = ["ca.pem", *(f"{role}.{suffix}" for role in ROLES for suffix in ("pem", "key"))]


def generate(days: float) -> dict[str, bytes]:
    """Return the contents of `FILES`, by name."""
    now = datetime.now(UTC)
    authority = ec.generate_private_key(ec.SECP256R1())

    def name(role: str) -> x509.Name:
        return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, f"daskrp {role}")])

    def certificate(role: str, key: ec.EllipticCurvePrivateKey, purpose: x509.ExtensionType) -> bytes:
        signer = x509.AuthorityKeyIdentifier.from_issuer_public_key(authority.public_key())
        return (
            x509.CertificateBuilder()
            .issuer_name(name("authority"))
            .subject_name(name(role))
            .public_key(key.public_key())
            .serial_number(x509.random_serial_number())
            .not_valid_before(now - timedelta(days=1))  # other machines' clocks may be behind
            .not_valid_after(now + timedelta(days=days))
            .add_extension(purpose, critical=True)
            .add_extension(signer, critical=False)
            .add_extension(x509.SubjectKeyIdentifier.from_public_key(key.public_key()), critical=False)
            .sign(authority, hashes.SHA256())
            .public_bytes(Encoding.PEM)
        )

    files = {"ca.pem": certificate("authority", authority, x509.BasicConstraints(ca=True, path_length=0))}
    for role, usages in ROLES.items():
        key = ec.generate_private_key(ec.SECP256R1())
        files[f"{role}.pem"] = certificate(role, key, x509.ExtendedKeyUsage(usages))
        files[f"{role}.key"] = key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption())
    return files


def ensure(folder: Path, days: float = 365) -> None:
    """Make the certificates unless they are there. Nothing is ever replaced: a cluster may be using it."""
    missing = [name for name in FILES if not (folder / name).exists()]
    if missing == FILES:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        for name, content in generate(days).items():
            with open(os.open(folder / name, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
                file.write(content)
    elif missing:
        raise click.ClickException(f"{folder} lacks {', '.join(missing)}; empty it, or give another folder")
    elif (end := expiry(folder)) < datetime.now(UTC):
        raise click.ClickException(f"the certificates in {folder} expired on {end:%F}; empty it for new ones")


def expiry(folder: Path) -> datetime:
    return x509.load_pem_x509_certificate((folder / "ca.pem").read_bytes()).not_valid_after_utc


def client_settings(folder: Path, address: str) -> dict[str, Any]:
    """Return the Dask configuration with which a plain `Client()`, and `daskrp`, find a cluster."""
    client = {"cert": str(folder / "client.pem"), "key": str(folder / "client.key")}
    comm = {"require-encryption": True, "tls": {"ca-file": str(folder / "ca.pem"), "client": client}}
    dashboard = {"link": "http://localhost:{port}/status"}
    return {"scheduler-address": address, "distributed": {"comm": comm, "dashboard": dashboard}}


@click.command()
@click.argument("folder", type=click.Path(file_okay=False, path_type=Path))
@click.option(
    "--days", type=click.IntRange(1, 36500), default=365, show_default=True, help="How long they last."
)
def main(folder: Path, days: int) -> None:
    """Make a cluster's TLS certificates in FOLDER, unless they are there already."""
    try:
        ensure(folder, days)
    except OSError as error:
        raise click.ClickException(str(error)) from error
    click.echo(f"The certificates in {folder} last until {expiry(folder):%F}.")


if __name__ == "__main__":
    main()
