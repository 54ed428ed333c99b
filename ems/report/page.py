"""`report.html`."""

from html import escape

from ems.planning.plan import Plan
from ems.report.headlines import headlines
from ems.site.site import Site


def report_html(plan: Plan, site: Site) -> str:
    lines = (f"{line.label}: {line.value or 'private'} {line.unit}" for line in headlines(plan, site))
    items = "".join(f"<li>{escape(line)}</li>" for line in (*lines, *plan.warnings))
    return f'<!doctype html><meta charset="utf-8"><h1>{escape(plan.site)}</h1><ul>{items}</ul>'
