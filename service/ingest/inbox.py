"""Messages from arrival to acknowledgement: one FIFO queue for each sender, served round robin.

A sender's messages commit in order, but may be overtaken by other senders' messages. Acknowledgements are released in
arrival order regardless, as MQTT requires. A large message is decoded in time slices and commits on its own.
"""

from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import islice

import msgspec

from service.ingest.job import Job
from service.parsing.messages.inputs import Telemetry
from service.parsing.messages.slicing import SlicedCall

MAX_BATCH_MESSAGES = 2000
_MAX_BATCH_BYTES = 512 * 1024
_MAX_BATCH_SAMPLES = 8000
_MAX_MESSAGES = 50_000
_MAX_BYTES = 32 * 1024 * 1024
_MAX_CONCURRENT_DECODES = 4  # a parsed payload can take 40 times its size in memory


class InboxEntry(msgspec.Struct, gc=False):
    """A job, and the key of the queue that holds it."""

    job: Job
    sender: str
    is_committed: bool = False


class IngestInbox:
    """`find_sender` maps a topic to a queue key, and `decode_job` sets a job's `items`.

    A message is large if its payload exceeds `large_message_bytes`.
    """

    def __init__(
        self, find_sender: Callable[[str], str], decode_job: Callable[[Job], None], large_message_bytes: int
    ) -> None:
        self._large_message_bytes = large_message_bytes
        self._find_sender, self._decode_job = find_sender, decode_job
        self._unacknowledged: deque[InboxEntry] = deque()
        self._byte_count = 0
        # Each sender's queue is in one of these two dicts, depending on the size of its first message. The order of the
        # keys is the round-robin order.
        self._small_queues: dict[str, deque[InboxEntry]] = {}
        self._large_queues: dict[str, deque[InboxEntry]] = {}
        self._decodes: dict[str, SlicedCall] = {}

    def __len__(self) -> int:
        return len(self._unacknowledged)

    @property
    def is_full(self) -> bool:
        return len(self._unacknowledged) >= _MAX_MESSAGES or self._byte_count >= _MAX_BYTES

    @property
    def has_large_message(self) -> bool:
        return bool(self._large_queues)

    def get_lag_s(self, now: float) -> float:
        """Return the age in seconds of the oldest uncommitted message at monotonic time `now`, or 0 if none."""
        return now - self._unacknowledged[0].job.monotonic_s if self._unacknowledged else 0.0

    def add_jobs(self, jobs: Sequence[Job]) -> None:
        for job in jobs:
            entry = InboxEntry(job, sender := self._find_sender(job.topic))
            self._unacknowledged.append(entry)
            self._byte_count += len(job.payload)
            if queue := self._small_queues.get(sender) or self._large_queues.get(sender):
                queue.append(entry)
            else:
                self._schedule_queue(deque((entry,)))

    def select_batch(self) -> list[InboxEntry]:
        """Decode and return the next batch of small messages. They stay queued until `mark_committed`."""
        entries: list[InboxEntry] = []
        byte_count = sample_count = 0
        for entry in islice(self._iterate_round_robin(), MAX_BATCH_MESSAGES):
            job = entry.job
            if job.items is None:
                self._decode_job(job)
            entries.append(entry)
            byte_count += len(job.payload)
            for item in job.items or ():
                sample_count += len(item.samples) if type(item) is Telemetry else 1
            if byte_count >= _MAX_BATCH_BYTES or sample_count >= _MAX_BATCH_SAMPLES:
                break
        return entries

    def decode_ahead(self) -> None:
        """Decode the batch after the one that is being committed, while the writer thread waits for the database."""
        byte_count = 0
        for entry in islice(self._iterate_round_robin(), 2 * MAX_BATCH_MESSAGES):
            if entry.job.items is None:
                self._decode_job(entry.job)
            byte_count += len(entry.job.payload)
            if byte_count >= 2 * _MAX_BATCH_BYTES:
                break

    def advance_large_message(self) -> InboxEntry | None:
        """Return a decoded large message if there is one. Otherwise decode one for a time slice, and return None."""
        heads = [queue[0] for queue in self._large_queues.values()]
        if decoded_entry := next((entry for entry in heads if entry.job.items is not None), None):
            return decoded_entry
        can_start = len(self._decodes) < _MAX_CONCURRENT_DECODES
        entry = next(entry for entry in heads if can_start or entry.sender in self._decodes)
        call = self._decodes.pop(entry.sender, None) or SlicedCall(partial(self._decode_job, entry.job))
        if not call.run_slice():
            self._decodes[entry.sender] = call
        self._large_queues[entry.sender] = self._large_queues.pop(entry.sender)
        return None

    def mark_committed(self, entries: Sequence[InboxEntry]) -> list[Job]:
        """Dequeue `entries`, and return the jobs that can now be acknowledged, in arrival order."""
        for entry in entries:
            entry.is_committed = True
            queue = self._small_queues.pop(entry.sender, None) or self._large_queues.pop(entry.sender)
            queue.popleft()
            if queue:
                self._schedule_queue(queue)
        jobs: list[Job] = []
        while self._unacknowledged and self._unacknowledged[0].is_committed:
            jobs.append(job := self._unacknowledged.popleft().job)
            self._byte_count -= len(job.payload)
        return jobs

    def cancel_decodes(self) -> None:
        while self._decodes:
            self._decodes.popitem()[1].cancel()

    def _schedule_queue(self, queue: deque[InboxEntry]) -> None:
        is_large = len(queue[0].job.payload) > self._large_message_bytes
        (self._large_queues if is_large else self._small_queues)[queue[0].sender] = queue

    def _iterate_round_robin(self) -> Iterator[InboxEntry]:
        """Yield one message from each sender in turn, up to that sender's first large message."""
        iterators = deque(map(iter, islice(self._small_queues.values(), 2 * MAX_BATCH_MESSAGES)))
        while iterators:
            entry = next(iterator := iterators.popleft(), None)
            if entry is not None and len(entry.job.payload) <= self._large_message_bytes:
                yield entry
                iterators.append(iterator)
