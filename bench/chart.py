"""Draws the headline's curves as SVG: python3 bench/chart.py build/bench.json > docs/leaks.svg"""
import json
import sys
from html import escape
from pathlib import Path

from headline import SECONDS

COLUMNS, CELL_WIDTH, CELL_HEIGHT, TOP = 4, 205, 112, 50
WIDTH, HEIGHT = 150, 68  # Of the plot in a cell.
STROKES = {"jemalloc": 'stroke="#d55e00" stroke-dasharray="4 2"', "stanch": 'stroke="#0072b2"'}
Curves = dict[str, list[float]]


def panel(workload: str, curves: Curves) -> str:
    top = max(max(curve) for curve in curves.values())
    parts = [f'<text y="-6" font-size="12">{escape(workload)}</text>',
             f'<path d="M0 0V{HEIGHT}H{WIDTH}" fill="none" stroke="#999"/>',
             f'<g text-anchor="end" fill="#555"><text x="-4" y="8">{top:.0f}</text><text x="-4" y="{HEIGHT}">0</text>'
             f'<text x="{WIDTH}" y="{HEIGHT + 12}">{SECONDS // 60} min</text></g>']
    for contender, curve in curves.items():
        points = " ".join(f"{WIDTH * at / (len(curve) - 1):.0f},{HEIGHT * (1 - size / top):.1f}" for at, size in enumerate(curve))
        parts.append(f'<polyline points="{points}" fill="none" stroke-width="1.6" {STROKES[contender]}/>')
    return "\n".join(parts)


def draw(leaks: dict[str, Curves]) -> str:
    """Those that Stanch helps most come first."""
    parts = ['<text x="10" y="20" font-size="14" font-weight="bold">Held memory in MB: default options, no privilege</text>']
    for at, (contender, stroke) in enumerate(STROKES.items()):
        parts.append(f'<path d="M{600 + 110 * at} 16h24" stroke-width="1.6" {stroke}/><text x="{630 + 110 * at}" y="20" font-size="12">{contender}</text>')
    for at, name in enumerate(sorted(leaks, key=lambda name: max(leaks[name]["stanch"]) / max(leaks[name]["jemalloc"]))):
        parts.append(f'<g transform="translate({40 + at % COLUMNS * CELL_WIDTH} {TOP + at // COLUMNS * CELL_HEIGHT})">{panel(name, leaks[name])}</g>')
    height = TOP + -(-len(leaks) // COLUMNS) * CELL_HEIGHT - 20
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="{COLUMNS * CELL_WIDTH}" height="{height}" font-family="sans-serif" font-size="10">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>"])


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    leaks: dict[str, Curves] = {}
    for row in json.loads(Path(sys.argv[1]).read_text())["rows"]:
        if row.get("curve"):
            leaks.setdefault(row["workload"], {})[row["contender"]] = row["curve"]
    if not leaks:
        sys.exit(f"{sys.argv[1]} has no rows of the headline suite; run bench/run headline")
    print(draw(leaks))


if __name__ == "__main__":
    main()
