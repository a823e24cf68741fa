"""Draws the README's picture as SVG: python3 bench/chart.py build/bench.json > docs/headline.svg"""
import json
import sys
from html import escape
from pathlib import Path

from headline import REMEDIES

LEFT, TOP, FULL_WIDTH, BAR, GROUP = 170, 62, 520, 14, 58
LABELS = dict(zip(REMEDIES, ("no remedy", "swap", "Stanch")))
COLOURS = dict(zip(REMEDIES, ("#777777", "#d55e00", "#0072b2")))


def group(workload: str, speeds: dict[str, float]) -> str:
    parts = [f'<text x="-10" y="{2 * BAR - 3}" text-anchor="end" font-size="13">{escape(workload)}</text>']
    for at, remedy in enumerate(REMEDIES):
        width, text = FULL_WIDTH * speeds[remedy], f"{speeds[remedy]:.0%}" if speeds[remedy] else "killed"
        parts.append(f'<rect y="{at * BAR}" width="{width:.0f}" height="{BAR - 2}" fill="{COLOURS[remedy]}"/>'
                     f'<text x="{width + 5:.0f}" y="{at * BAR + 10}" fill="{COLOURS[remedy]}">{LABELS[remedy]}: {text}</text>')
    return "\n".join(parts)


def draw(services: dict[str, dict[str, float]]) -> str:
    height = TOP + len(services) * GROUP
    return "\n".join([
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{LEFT + FULL_WIDTH + 130}" height="{height}" font-family="sans-serif" font-size="11">',
        '<rect width="100%" height="100%" fill="white"/>',
        '<text x="10" y="22" font-size="15" font-weight="bold">Speed under a memory limit, as a share of the speed with no limit</text>',
        '<text x="10" y="42" font-size="12">Each leak has half of the memory that it needs. The healthy service fills four fifths of its limit.</text>',
        f'<path d="M{LEFT} {TOP - 6}V{height - 10}" stroke="#999"/>',
        *(f'<g transform="translate({LEFT} {TOP + at * GROUP})">{group(name, speeds)}</g>' for at, (name, speeds) in enumerate(services.items())),
        "</svg>"])


def main() -> None:
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    services: dict[str, dict[str, float]] = {}
    for row in json.loads(Path(sys.argv[1]).read_text())["rows"]:
        if row.get("part") == "headline":
            services.setdefault(row["workload"], {})[row["contender"]] = row["value"]
    if not services:
        sys.exit(f"{sys.argv[1]} has no rows of the headline; run bench/run swap/headline")
    print(draw(services))


if __name__ == "__main__":
    main()
