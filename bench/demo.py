"""Runs a real leak in jq with and without Stanch, and draws the memory that each holds in the terminal."""
import os
import shutil
import sys
from concurrent.futures import ThreadPoolExecutor

from contenders import GLIBC, QUICK, Result

HEIGHT = 16


def paint(text: str, colour: int) -> str:
    return f"\x1b[{colour}m{text}\x1b[0m" if sys.stdout.isatty() and "NO_COLOR" not in os.environ else text


def chart(curves: dict[str, Result]) -> str:
    """Draws each curve with its key, from the start of its work to the end."""
    width = min(max(shutil.get_terminal_size().columns - 12, 20), 72)
    top = max(curve["held_peak_kb"] for curve in curves.values())
    grid = [[" "] * width for _ in range(HEIGHT + 1)]
    for mark, curve in curves.items():
        readings = curve["held_readings_kb"]
        for column in range(width):
            grid[round(readings[round(column * (len(readings) - 1) / (width - 1))] / top * HEIGHT)][column] = mark
    lines = [(f"{top * row / HEIGHT / 1024:5.0f} MB |" if row % 4 == 0 else f"{'|':>10}") + "".join(grid[row]).rstrip()
             for row in range(HEIGHT, -1, -1)]
    return "\n".join([*lines, f"{'+':>10}{'-' * width}", f"{'':10}start{'end of input':>{width - 5}}"])


def main() -> int:
    print("jq 1.6 leaks whenever ltrimstr meets a missing field. Feeding it 1.2 million log records,")
    print("once plainly and once under Stanch. This takes about fifteen seconds.\n", flush=True)
    with ThreadPoolExecutor() as pool:
        turns = [pool.submit(contender.leak, "jq-ltrimstr", scale=2) for contender in (GLIBC, QUICK)]
    plain, protected = (turn.result() for turn in turns)
    marks = paint("x", 31), paint("o", 32)
    print(chart(dict(zip(marks, (plain, protected)))), end="\n\n")
    for mark, name, result in zip(marks, ("without Stanch", "with Stanch"), (plain, protected)):
        print(f"  {mark} {name:15} holds {result['held_peak_kb'] / 1024:4.0f} MB at its peak "
              f"({result['peak_kb'] / 1024:.0f} MB with the cache that the kernel may drop), answers {result['digest']}")

    if plain["digest"] != protected["digest"]:
        print("\nThe answers differ. That is a bug in Stanch.")
        return 1
    if plain["held_growth_mb"] < 50:
        print("\nThis jq does not leak: its version has the fix. bench/run has five other leaks.")
    elif protected["held_growth_mb"] > plain["held_growth_mb"] / 2:
        print("\nThe curve is not flat here. build/stanch doctor says why.")
        return 1
    else:
        print("\nThe answers are the same. To protect your own service: build/stanch run -- COMMAND")
    return 0


if __name__ == "__main__":
    sys.exit(main())
