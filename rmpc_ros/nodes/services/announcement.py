"""Serves `~/announce_change`, whose reply says that the plant's constants may now change."""

from __future__ import annotations

from collections.abc import Callable

from rclpy.callback_groups import ReentrantCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

_MOST_CALLERS = 16  # the executor looks at each that waits whenever it wakes


class ChangeAnnouncements:
    """Holds each reply back until `grant` or `refuse`, while the ticks go on."""

    def __init__(self, node: Node, announce: Callable[[], None]) -> None:
        """`announce` begins the return to the file's ranges, or raises ValueError."""
        self._log, self._announce = node.get_logger(), announce
        self._undecided: list[Future] = []
        self.unanswered = 0  # calls, including those whose reply is about to be sent
        # In the node's own group, a call that waits would lock out every other callback.
        node.create_service(
            Trigger, "~/announce_change", self._serve, callback_group=ReentrantCallbackGroup()
        )

    def grant(self, seconds: float) -> None:
        """Tell any callers that they have so long to make the change."""
        self._decide(True, f"the file's ranges are in force: make the change within {seconds:g} s")

    def refuse(self, cause: str) -> None:
        """Tell any callers why the file's ranges will not come into force."""
        self._decide(False, f"no plan on the file's ranges was certified in time: {cause}")

    def _decide(self, success: bool, message: str) -> None:
        undecided, self._undecided = self._undecided, []
        for outcome in undecided:
            outcome.set_result((success, message))

    async def _serve(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self.unanswered += 1
        try:
            response.success, response.message = await self._begin()
        finally:
            self.unanswered -= 1
        if response.success:
            self._log.info(response.message)
        else:
            self._log.warning(f"announce_change failed: {response.message}")
        return response

    def _begin(self) -> Future:
        outcome = Future()
        if len(self._undecided) >= _MOST_CALLERS:
            outcome.set_result((False, f"{_MOST_CALLERS} earlier calls are still waiting"))
            return outcome
        self._undecided.append(outcome)  # first, since `announce` may grant it at once
        try:
            self._announce()
        except ValueError as error:
            self._decide(False, str(error))
        return outcome
