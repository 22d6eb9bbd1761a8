"""The interface through which long jobs report their progress, and are asked to stop."""


class Progress:
    """Receives a job's messages and progress. This base class ignores them; the command line shows them.

    Attributes:
        stop_requested: Set by a signal handler to ask the job to stop at its next safe point.
        has_unsaved_work: Set by the trainer while stopping at once would lose training steps.
    """

    stop_requested = False
    has_unsaved_work = False

    def say(self, message: str) -> None:
        """Shows one line to the user."""

    def update(self, task: str, done: float, total: float) -> None:
        """Reports that `done` of the `total` units of `task` are finished."""

    def stop_if_requested(self) -> None:
        """Raises KeyboardInterrupt if a stop was requested. Jobs call this wherever stopping loses nothing."""
        if self.stop_requested:
            raise KeyboardInterrupt


SILENT = Progress()
