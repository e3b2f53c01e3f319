"""Queues operator commands, commits them between batches of messages, and returns each result to its caller."""

import asyncio
import time
from collections import deque
from itertools import islice, takewhile
from typing import NamedTuple

from service.ingest.committer import BatchCommitter
from service.ingest.inbox import MAX_BATCH_MESSAGES
from service.ingest.job import Job
from service.parsing.messages.inputs import ApplyAlertAction, Command, PatchBoard
from service.runtime.health import UnavailableError
from service.store.database import is_outage
from service.store.shards import WriterFencedError


class _Request(NamedTuple):
    command: Command
    future: asyncio.Future[int]


class CommandQueue:
    """A command is not retried during a database outage. Its caller gets an `UnavailableError` instead."""

    def __init__(self, committer: BatchCommitter) -> None:
        self._committer = committer
        self._requests: deque[_Request] = deque()

    def __len__(self) -> int:
        return len(self._requests)

    def add_command(self, command: Command) -> asyncio.Future[int]:
        """Queue `command`, and return a future for the number of new samples that it stores."""
        future: asyncio.Future[int] = asyncio.get_running_loop().create_future()
        self._requests.append(_Request(command, future))
        return future

    async def run_step(self) -> bool:
        """Commit the next command, or return False if there is none.

        Consecutive board patches and alert actions share a transaction, because bulk operations submit many of them.
        Requests stay queued during the commit, so that `fail_pending` reaches them if the pipeline is cancelled.
        """
        if not self._requests:
            return False
        candidates = islice(self._requests, MAX_BATCH_MESSAGES)
        requests = list(
            takewhile(lambda request: isinstance(request.command, PatchBoard | ApplyAlertAction), candidates)
        )
        requests = requests or [self._requests[0]]
        await self._execute_commands(requests)
        for _ in requests:
            self._requests.popleft()
        return True

    def fail_pending(self, message: str) -> None:
        """Raise `UnavailableError(message)` in every caller that is still waiting."""
        for request in self._requests:
            if not request.future.done():
                request.future.set_exception(UnavailableError(message))

    async def _execute_commands(self, requests: list[_Request]) -> None:
        """Commit `requests` and resolve their futures. A failed transaction is bisected to find the failing command."""
        jobs = [Job("", b"", time.time(), items=[request.command]) for request in requests]
        failure: Exception | None = None
        try:
            batch = await self._committer.commit_once(jobs)
        except WriterFencedError:
            raise
        except Exception as error:
            if len(requests) > 1 and not is_outage(error):
                await self._execute_commands(requests[: len(requests) // 2])
                await self._execute_commands(requests[len(requests) // 2 :])
                return
            failure = UnavailableError(self._committer.format_outage(error)) if is_outage(error) else error
        for future in (request.future for request in requests if not request.future.cancelled()):
            if failure:
                future.set_exception(failure)
            else:
                future.set_result(batch.changes.samples.stored_count)
