"""What the benchmarks report with: Markdown tables, printed row by row, and memory."""

from __future__ import annotations

from collections.abc import Iterable
from pathlib import Path


def print_table(rows: Iterable[list[str]]) -> None:
    """The first row is the heading."""
    for number, cells in enumerate(rows):
        print("| " + " | ".join(cells) + " |", flush=True)
        if number == 0:
            print("|---" * len(cells) + "|")
    print()


def print_rows(title: str, rows: Iterable[list[str]]) -> None:
    print(f"## {title}\n")
    print_table(rows)


def peak_memory(pid: int) -> int:
    """In bytes. `getrusage` would count the peak of the process's parent too."""
    return 1024 * int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0])
