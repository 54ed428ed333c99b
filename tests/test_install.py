import os
import subprocess
import sys
import sysconfig
from pathlib import Path

ROOT = Path(__file__).parent.parent


def test_the_demo_runs_from_the_wheel_alone(tmp_path):
    def run(*command, **options):
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=180, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", "dist", ROOT)
    (wheel,) = (tmp_path / "dist").iterdir()
    run(sys.executable, "-m", "venv", "--without-pip", "venv")
    python = tmp_path / "venv/bin/python"
    run(sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-index", wheel)

    # The libraries are borrowed. A folder on PYTHONPATH has its .pth files ignored, so the checkout, which
    # is installed through one, stays out of reach.
    installed = next(tmp_path.glob("venv/lib/*/site-packages"))
    environment = os.environ | {"PYTHONPATH": f"{installed}{os.pathsep}{sysconfig.get_path('purelib')}"}
    assert str(ROOT) not in run(python, "-c", "import sys; print(*sys.path)", env=environment).split()
    assert "Committed to 13 devices" in run(tmp_path / "venv/bin/ems-sim", "demo", env=environment)
    assert (tmp_path / "out/report.html").stat().st_size > 0
    assert run(tmp_path / "venv/bin/ems", "--version", env=environment).startswith("microgrid-ems ")
