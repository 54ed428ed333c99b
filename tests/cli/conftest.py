"""The commands run as real processes here, because exit statuses and signals are what is being tested."""

import os
import signal
import subprocess
import sys
from contextlib import suppress

import pytest

from simulators.builtin import SITES

_MODULES = {"ems": "ems", "ems-sim": "simulators"}


@pytest.fixture
def site(tmp_path):
    """A copy of guangdong in `site`, below the folder that the commands run in."""
    SITES["guangdong"].copy_to(tmp_path / "site")
    return tmp_path / "site"


@pytest.fixture
def spawn(tmp_path):
    """Start a command line in a process group of its own, as a shell would."""
    started = []

    def spawn(line, stderr=subprocess.PIPE, **environment):
        program, *arguments = line.split()
        process = subprocess.Popen(
            [sys.executable, "-m", _MODULES[program], *arguments],
            cwd=tmp_path,
            env=os.environ | environment,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            start_new_session=True,
        )
        started.append(process)
        return process

    yield spawn
    for process in started:
        if process.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
        process.communicate(timeout=30)


@pytest.fixture
def run(spawn):
    """Run a command line to its end, which must come with the given status and no traceback."""

    def run(line, status=0, **environment):
        process = spawn(line, **environment)
        stdout, stderr = process.communicate(timeout=120)
        assert process.returncode == status, stderr
        assert "Traceback" not in stderr
        return subprocess.CompletedProcess(line, status, stdout, stderr)

    return run


@pytest.fixture
def serve(spawn):
    """Start a server and wait until it says that it is ready."""

    def serve(line):
        process = spawn(line)
        assert process.stdout.readline().startswith("ready"), process.communicate(timeout=30)
        return process

    return serve
