"""`ems scl`."""

from pathlib import Path
from typing import Annotated

import typer

from ems.cli.options import SitePath

app = typer.Typer(help="Work with SCL, the files that describe IEC 61850 devices.", no_args_is_help=True)


@app.command()
def generate(
    site: SitePath,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The file to write.")],
) -> None:
    """Write the site's SCD, or one device's ICD. Opens no device file."""
