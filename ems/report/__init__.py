"""A plan as people read it: files for the output folder, and a summary for the terminal."""

from ems.report.outputs import write_outputs
from ems.report.terminal import summary

__all__ = ["summary", "write_outputs"]
