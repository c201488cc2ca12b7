"""A summary, with pictures, as one HTML page that needs no other file."""

import base64
from collections.abc import Mapping, Sequence
from html import escape

from sparkglm.report.layout import Report, facts_html

#: How every page begins, and so how an earlier one is told from the user's own files.
PAGE_START = '<!DOCTYPE html>\n<html lang="en">\n<meta charset="utf-8">\n<meta name="generator" content="sparkglm">\n'
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 68em; margin: 2em auto;
       padding: 0 1.2em; overflow-wrap: anywhere }
h1 { font-size: 1.5em; margin-bottom: 0.3em }
h2 { font-size: 1.2em; margin-top: 1.8em; border-bottom: 1px solid #ccc }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums }
caption { font-weight: 600; padding: 0.3em 0.6em }
thead th { border-bottom: 1px solid #999; white-space: nowrap }
tbody th { font-weight: normal; min-width: 9em; max-width: 32em; vertical-align: top }
tbody tr:nth-child(even) { background: #f4f5f7 }
.table { overflow-x: auto }
.table td { white-space: nowrap }
.note { border-left: 4px solid #e69f00; background: #fdf6e6; padding: 0.5em 0.8em }
img { max-width: 100%; margin: 0.8em 1em 0.8em 0; vertical-align: top; break-inside: avoid }
"""


def page(report: Report, sections: Mapping[str, Mapping[str, bytes]]) -> str:
    """`sections` holds, under each heading, SVG pictures by their descriptions."""
    parts = [
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(report.heading)}</title>",
        f"<style>{_STYLE}</style>",
        f"<h1>{escape(report.heading)}</h1>",
        f"<p><code>{escape(report.subheading)}</code></p>",
        *(f'<p class="note">{escape(note)}</p>' for note in report.notes),
        "<h2>Summary</h2>",
        facts_html(report.facts),
        *(f'<div class="table">{table.html()}</div>' for table in report.tables),
    ]
    for heading, pictures in sections.items():
        parts += [f"<h2>{escape(heading)}</h2>"] * bool(pictures) + list(_images(pictures))
    return PAGE_START + "\n".join(parts) + "\n</html>\n"


def _images(pictures: Mapping[str, bytes]) -> Sequence[str]:
    return [
        f'<img alt="{escape(name)}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
        for name, svg in pictures.items()
    ]
