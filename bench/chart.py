"""Draws the leaks' rows of a benchmark run as SVG: python3 bench/chart.py build/bench.json > docs/leaks.svg"""
import json
import sys
from html import escape
from pathlib import Path

LEFT, WIDTH, BAR = 215, 470, 11


def draw(growth: dict[str, dict[str, float]]) -> str:
    largest = max(max(each.values()) for each in growth.values())
    parts = ['<text x="10" y="20" font-size="14" font-weight="bold">Peak growth in held memory on real leaks, in MB</text>']
    y = 36
    for workload, each in growth.items():
        parts.append(f'<text x="10" y="{y + len(each) * BAR // 2 + 4}" font-size="13">{escape(workload)}</text>')
        for allocator, size in each.items():
            width = max(size / largest * WIDTH, 1)
            colour, weight = ("#0072b2", "bold") if allocator == "stanch" else ("#bbb", "normal")
            parts.append(f'<g font-weight="{weight}"><text x="{LEFT - 6}" y="{y + 9}" text-anchor="end">{escape(allocator)}</text>'
                         f'<rect x="{LEFT}" y="{y}" width="{width:.0f}" height="{BAR - 1}" fill="{colour}"/>'
                         f'<text x="{LEFT + width + 4:.0f}" y="{y + 9}">{size:.0f}</text></g>')
            y += BAR
        y += BAR
    head = f'<svg xmlns="http://www.w3.org/2000/svg" width="730" height="{y}" font-family="sans-serif" font-size="10">'
    return "\n".join([head, '<rect width="100%" height="100%" fill="white"/>', *parts, "</svg>"])


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    growth: dict[str, dict[str, float]] = {}
    for row in json.loads(Path(sys.argv[1]).read_text())["rows"]:
        if row["suite"] == "leaks" and row["measure"].startswith("peak growth, held"):
            growth.setdefault(row["workload"], {})[row["contender"]] = row["value"]
    if not growth:
        sys.exit(f"{sys.argv[1]} has no rows of the leaks suite; run bench/run leaks")
    print(draw(growth))


if __name__ == "__main__":
    main()
