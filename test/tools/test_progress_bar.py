import os
import pty
import select
import sys

from dq_sync_ros.tools.console import Console


def test_a_terminal_gets_a_bar_which_is_erased_at_the_end(monkeypatch):
    screen, device = pty.openpty()

    def read_until(text):
        seen = b""
        while not seen.endswith(text):
            assert select.select([screen], [], [], 60)[0], seen
            seen += os.read(screen, 1)
        return seen

    with open(device, "w") as terminal:
        monkeypatch.setattr(sys, "stderr", terminal)
        with Console() as console:
            console.progress("aligning", 0.5)
            assert b"[############            ]" in read_until(b"aligning")
        print("end", end="", file=terminal, flush=True)
        assert read_until(b"end").endswith(b"\r\x1b[Kend")
    os.close(screen)
