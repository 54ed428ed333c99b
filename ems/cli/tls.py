"""The options for mutual TLS, which every command that speaks MMS shares."""

from __future__ import annotations

from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ems.errors import InputError

if TYPE_CHECKING:
    from iec61850 import Tls

TlsCert = Annotated[
    Path | None,
    typer.Option("--tls-cert", metavar="FILE", help="This end's certificate. Turns on mutual TLS for MMS."),
]
TlsKey = Annotated[
    Path | None, typer.Option("--tls-key", metavar="FILE", help="The private key of --tls-cert.")
]
TlsCa = Annotated[
    Path | None, typer.Option("--tls-ca", metavar="FILE", help="The certificate of the site's authority.")
]


def tls_from_options(
    certificate: Path | None, key: Path | None, authority: Path | None, peer: Path | None = None
) -> Tls | None:
    """Checked credentials, or None if no option was given. Raises `InputError` with all that is wrong."""
    if not (certificate or key or authority or peer):
        return None
    if not (certificate and key and authority):
        given = {"--tls-cert": certificate, "--tls-key": key, "--tls-ca": authority}
        missing = " and ".join(flag for flag, path in given.items() if not path)
        raise InputError(f"TLS takes --tls-cert, --tls-key and --tls-ca together: add {missing}")
    from ems.link.mms.security import check_tls
    from iec61850 import Tls

    tls = Tls(certificate, key, authority, peer)
    check_tls(tls, datetime.now(UTC))
    return tls
