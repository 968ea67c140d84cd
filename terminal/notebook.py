"""The terminal's summary as a fragment of HTML, with the report's first figure."""

from html import escape

from pafflow.escaping import one_line
from pafflow.tasks.reporting.charts.choose import Names, draw
from pafflow.tasks.reporting.view import sections_of
from pafflow.tasks.results.schema import Results
from pafflow.terminal.summary import remarks, short_table


def summary_html(results: Results) -> str:
    """It has no script and no style sheet, so it loads nothing and changes nothing around it."""
    header, *rows = short_table(results)
    table = (
        f"<table><thead>{_row('th', header)}</thead><tbody>{''.join(_row('td', row) for row in rows)}</tbody></table>"
    )
    lines = [f"<p>{escape(one_line(line))}</p>" for line in remarks(results, len(rows)) if line]
    figures, _ = draw(sections_of(results)[0], Names(), 1)
    parts = [f"<p><b>{escape(results.title)}</b></p>", table, *lines, *(figure.svg for figure in figures)]
    # The classes keep a label's dollar signs from being set as mathematics.
    return '<div class="tex2jax_ignore mathjax_ignore">{}</div>'.format("\n".join(parts))


def _row(tag: str, texts: list[str]) -> str:
    sides = ("right" if place in (-4, -3) else "left" for place in range(-len(texts), 0))
    cells = (
        f'<{tag} style="text-align: {side}">{escape(text)}</{tag}>' for side, text in zip(sides, texts, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"
