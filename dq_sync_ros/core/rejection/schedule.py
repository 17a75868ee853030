"""When the verdicts are due for a review, which costs as much as several solves."""

from __future__ import annotations

_HINT, _DOUBT = 1, 4  # the weight of a reason
_MOST_PATIENCE, _ROWS_A_REASON = 16, 100  # and one more for so many rows, as a review costs more
_LARGE = 20_000  # rows
_GROWTH = 1 / 3  # of the rejections, after which a search from cold gives a second opinion


class Schedule:
    def __init__(self) -> None:
        self.echoed = False  # a rejected row has lately agreed with another
        self._reasons = 0
        self._patience = 1  # it doubles while reviews change nothing
        self._suspects = 0  # since the last search from cold
        self._suspects_then = 0
        self._rows_then = 0  # at the last review
        self._news = False

    @property
    def due(self) -> bool:
        return self._reasons >= self._patience or self.second_opinion_due

    @property
    def second_opinion_due(self) -> bool:
        return self._news and self._suspects > _GROWTH * self._suspects_then

    def is_pending(self, rows: int) -> bool:
        """Whether there is any reason at all. A large graph must also have grown a little."""
        grown = rows < _LARGE or rows > self._rows_then * (1 + 1 / 100)
        return self.due or self._reasons > 0 or (self._news and grown)

    def hint(self) -> None:
        self._reasons += _HINT

    def doubt(self, grounded: bool) -> None:
        self._reasons += _DOUBT * grounded

    def alarm(self) -> None:
        """A robot may be lost, which must not wait for long."""
        self._reasons += self._patience // 2

    def suspect(self) -> None:
        """A row may be an outlier."""
        self._suspects, self._news = self._suspects + 1, True

    def reject(self, in_run: bool, elsewhere: bool) -> None:
        """The gate has rejected a row, which may agree with others in its run, or `elsewhere`."""
        self.suspect()
        self.echoed = in_run or elsewhere
        self._reasons += _HINT if in_run else _DOUBT * elsewhere

    def reviewed(self, rows: int, rejected_from_cold: int | None) -> None:
        self._reasons, self._news, self._rows_then = 0, False, rows
        if rejected_from_cold is not None:
            self._suspects_then = max(rejected_from_cold, self._suspects_then + self._suspects)
            self._suspects = 0

    def learn(self, fruitful: bool) -> None:
        most = _MOST_PATIENCE + self._rows_then // _ROWS_A_REASON
        patience = self._patience // 4 if fruitful else 2 * self._patience
        self._patience = min(max(patience, 1 + (most - _MOST_PATIENCE) // 4), most)
