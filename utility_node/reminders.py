"""When to ask again, and when to give up."""

USUAL_RETRY_S = 1.0
_REPEATS_PER_DOUBLING = 4  # soon enough to mend a loss, and yet no storm for a slow customer


class Reminders:
    """Patience is counted in pauses, not on the clock: a halt of the utility's own, or of its
    connection, is nobody else's fault."""

    def __init__(self, retry_s: float, patience_s: float, now: float) -> None:
        self._retry_s, self._patience_s = retry_s, patience_s
        self._sent, self._named = 0, False
        self.waited_s = 0.0  # when the next reminder is due
        self._schedule(now)

    @property
    def exhausted(self) -> bool:
        """Whether, once `due`, it is time to give up rather than to ask again."""
        return self.waited_s >= self._patience_s

    def newly_overdue(self) -> bool:
        """True once, when a reminder is due and a third of the patience is spent."""
        overdue = not self._named and self.waited_s >= self._patience_s / 3
        self._named = self._named or overdue
        return overdue

    def note_sent(self, now: float) -> None:
        self._sent += 1
        self._schedule(now)

    def _schedule(self, now: float) -> None:
        doublings = min(self._sent // _REPEATS_PER_DOUBLING, 20)
        pause = min(self._retry_s * 2.0**doublings, max(self._retry_s, USUAL_RETRY_S))
        pause = min(pause, self._patience_s / 2)  # so that it is named before it is dropped
        waited_s = min(self.waited_s + pause, self._patience_s)
        self.due, self.waited_s = now + (waited_s - self.waited_s), waited_s


def attempts_within(retry_s: float, patience_s: float, round_trip_s: float) -> int:
    """How often a question is put early enough for its answer to count."""
    reminders, attempts = Reminders(retry_s, patience_s, 0.0), 1
    while reminders.waited_s + round_trip_s < patience_s:
        reminders.note_sent(0.0)
        attempts += 1
    return attempts
