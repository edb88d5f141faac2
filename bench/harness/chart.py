"""Draws the CPU tables as an SVG bar chart. Each group has a scale of its own."""

from collections.abc import Iterable
from html import escape
from statistics import median

from harness.report import Table, figure

WIDTH, LEFT, LONGEST, ROW = 720, 96, 520, 20
COLOURS = {"tenantry": "#0b7285", "relay": "#dee2e6"}


def draw(tables: Iterable[Table]) -> str:
    shapes = [
        text(16, 28, "CPU time per request (shorter is better)", 'font-size="16" font-weight="bold"'),
        text(16, 46, "Bars are medians; lines span the rounds. Each group has its own scale.", ""),
    ]
    y = 56
    groups = {table.chart_label: table for table in tables if table.chart_label and table.rows}
    for label, table in sorted(groups.items()):
        shapes.append(text(16, y + 22, label, 'font-weight="bold"'))
        y += 30
        scale = LONGEST / max(map(max, table.rows.values()))
        for name, samples in table.rows.items():
            low, high = LEFT + min(samples) * scale, LEFT + max(samples) * scale
            shapes += [
                text(LEFT - 8, y + 12, name, 'text-anchor="end"'),
                f'<rect x="{LEFT}" y="{y}" width="{median(samples) * scale:.1f}" height="16" rx="2" '
                f'fill="{COLOURS.get(name, "#adb5bd")}"/>',
                f'<path d="M{low:.1f} {y + 8}H{high:.1f}" stroke="#212529"/>',
                text(high + 8, y + 12, f"{figure(median(samples))} {table.unit}", ""),
            ]
            y += ROW
    return "\n".join(
        [
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{y + 12}" role="img" '
            f'viewBox="0 0 {WIDTH} {y + 12}" font-family="sans-serif" font-size="13" fill="#212529">',
            "<title>CPU time per request</title>",
            '<rect width="100%" height="100%" fill="#fff"/>',
            *shapes,
            "</svg>\n",
        ]
    )


def text(x: float, y: int, words: str, attributes: str) -> str:
    return f'<text x="{x:.0f}" y="{y}" {attributes}>{escape(words)}</text>'
