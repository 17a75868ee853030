"""Printing a benchmark's table in Markdown, each row as soon as it is measured."""

from __future__ import annotations

from collections.abc import Iterable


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
