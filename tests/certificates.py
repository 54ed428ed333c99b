"""Certificates for tests, made by the script that operators use."""

import subprocess
from pathlib import Path

from iec61850 import Tls

SCRIPT = Path(__file__).parent.parent / "deploy" / "make-certificates.sh"


class Authority:
    def __init__(self, folder, *names):
        self.folder = folder
        self.issue(*names)

    def issue(self, *names):
        subprocess.run([SCRIPT, self.folder, *names], check=True, capture_output=True)

    def tls(self, name, peer=None):
        files = (f"{name}.crt", f"{name}.key", "ca.crt")
        return Tls(*(self.folder / file for file in files), peer and self.folder / f"{peer}.crt")


def flags(tls):
    """The command-line options for these credentials."""
    options = {"--tls-cert": tls.certificate, "--tls-key": tls.key, "--tls-ca": tls.authority}
    options["--mgcc-cert"] = tls.peer
    return [str(word) for option in options.items() if option[1] for word in option]
