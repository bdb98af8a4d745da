#!/usr/bin/env python3
"""Draws peers.svg from the tables: docs/chart_peers.py < docs/performance.md > docs/peers.svg"""

import math
import re
import sys

STORES = {"On modelled spinning disks": "#0072b2", "On loop devices": "#e69f00"}
ROW = re.compile(r"\| (?P<work>[^|]+), [^|,]+ \|.*\| (?P<ratio>[\d.]+) × (?P<peer>\w+)[^|]*\| (?P<sign>[≥≤]) (?P<target>[\d.]+)")
LEFT, RIGHT, TOP, ROW_HEIGHT, BAR_HEIGHT = 400, 840, 60, 20, 12
SLOWEST, FASTEST = 0.5, 8


def x(speed: float) -> float:
    return round(LEFT + (RIGHT - LEFT) * math.log(speed / SLOWEST) / math.log(FASTEST / SLOWEST), 1)


def speeds(table: str) -> list[tuple[str, float, float]]:
    """Each row's name, speed and target. A ratio of times is turned over, so that more is better."""
    def speed(row: re.Match[str], field: str) -> float:
        return float(row[field]) ** (1 if row["sign"] == "≥" else -1)
    return [(f"{row['work'].replace('`', '')}, against {row['peer']}", speed(row, "ratio"), speed(row, "target")) for row in ROW.finditer(table)]


def main(document: str) -> None:
    tables = {store: speeds(document.split(f"### {store}\n")[1].split("\n#")[0]) for store in STORES}
    bottom = TOP + ROW_HEIGHT * sum(map(len, tables.values()))
    print(f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 {bottom + 30}" font-family="sans-serif" font-size="12">')
    print(f'<rect width="900" height="{bottom + 30}" fill="white"/>')
    print('<text x="20" y="22" font-size="14">Speed of regenfs as a multiple of its peer\'s. The black mark is the target</text>')
    for speed in (0.5, 1, 2, 4, 8):
        print(f'<path d="M{x(speed)} {TOP - 6}V{bottom}" stroke="{"#666" if speed == 1 else "#ddd"}"/>')
        print(f'<text x="{x(speed)}" y="{bottom + 16}" text-anchor="middle">{speed}×</text>')
    tops = iter(range(TOP, bottom, ROW_HEIGHT))
    for number, (store, rows) in enumerate(tables.items()):
        print(f'<text x="{LEFT + 200 * number}" y="44" fill="{STORES[store]}">■ {store}</text>')
        for (name, speed, target), top in zip(rows, tops):
            start, end = sorted([x(1), x(speed)])
            print(f'<rect x="{start}" y="{top}" width="{end - start:.1f}" height="{BAR_HEIGHT}" fill="{STORES[store]}"/>')
            print(f'<path d="M{x(target)} {top}v{BAR_HEIGHT}" stroke="black" stroke-width="2"/>')
            print(f'<text x="{(x(target) if 0 < x(target) - end < 40 else end) + 6}" y="{top + 10}">{speed:.2f}</text>')
            print(f'<text x="{LEFT - 10}" y="{top + 10}" text-anchor="end">{name}</text>')
    print("</svg>")


if __name__ == "__main__":
    main(sys.stdin.read())
