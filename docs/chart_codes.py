#!/usr/bin/env python3
"""Draws codes.svg from `regenfs plan`: docs/chart_codes.py target/release/regenfs > docs/codes.svg"""

import json
import subprocess
import sys

DISKS, PARITY = 12, 2
COLOURS = {
    "rs": "#666666", "clay": "#d55e00", "gsrc": "#0072b2", "det": "#009e73",
    "msr": "#cc79a7", "gsd": "#e69f00", "tamo-barg": "#56b4e9", "less": "#882255",
}
LEFT, RIGHT, TOP, BOTTOM = 60, 560, 45, 385
OVERHEADS, COSTS = (1.1, 1.9), (0, 10)


def x(overhead: float) -> float:
    return round(LEFT + (RIGHT - LEFT) * (overhead - OVERHEADS[0]) / (OVERHEADS[1] - OVERHEADS[0]), 1)


def y(cost: float) -> float:
    return round(BOTTOM - (BOTTOM - TOP) * cost / COSTS[1], 1)


def text(left: float, top: float, words: object, anchor: str = "start", more: str = "") -> str:
    return f'<text x="{left}" y="{top}" text-anchor="{anchor}" {more}>{words}</text>'


def main(binary: str) -> None:
    command = [binary, "plan", "--disks", str(DISKS), "--parity", str(PARITY), "--json"]
    choices = json.loads(subprocess.check_output(command))["choices"]
    print('<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 900 430" font-family="sans-serif" font-size="12">')
    print('<rect width="900" height="430" fill="white"/>')
    title = f"Rebuilding one of {DISKS} disks at a tolerance of {PARITY} or more: filled is read, hollow is sent"
    print(text(LEFT, 22, title, more='font-size="14"'))
    for cost in range(COSTS[0], COSTS[1] + 1, 2):
        print(f'<path d="M{LEFT} {y(cost)}H{RIGHT}" stroke="#ddd"/>' + text(LEFT - 8, y(cost) + 4, cost, "end"))
    for overhead in (1.2, 1.4, 1.6, 1.8):
        print(f'<path d="M{x(overhead)} {TOP}V{BOTTOM}" stroke="#ddd"/>' + text(x(overhead), BOTTOM + 16, overhead, "middle"))
    print(text((LEFT + RIGHT) / 2, BOTTOM + 36, "overhead: bytes stored per byte of data", "middle"))
    print(text(-(TOP + BOTTOM) / 2, 22, "bytes per byte rebuilt", "middle", 'transform="rotate(-90)"'))
    numbers: dict[tuple[float, float], list[str]] = {}
    for number, code in enumerate(choices, 1):
        colour = COLOURS.get(code["code"].split(":")[0], "black")
        left, read, sent = x(code["overhead"]), y(code["read_per_rebuilt"]), y(code["sent_per_rebuilt"])
        print(f'<path d="M{left} {read}V{sent}" stroke="{colour}"/>')
        print(f'<circle cx="{left}" cy="{sent}" r="6" fill="none" stroke="{colour}"/>')
        print(f'<circle cx="{left}" cy="{read}" r="4" fill="{colour}"/>')
        print(text(RIGHT + 25, TOP + 20 * number - 12, f"{number}. {code['code']}", more=f'fill="{colour}"'))
        numbers.setdefault((left, read), []).append(str(number))
    for (left, top), names in numbers.items():
        print(text(left + 8, top - 5, ", ".join(names)))
    print("</svg>")


if __name__ == "__main__":
    main(sys.argv[1])
