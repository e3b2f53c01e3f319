"""The publish rate limit. MQTT cannot announce a rate limit, so it is estimated from the broker's failures."""

import math
from collections import deque

from service.runtime.token_bucket import TokenBucket

_MAX_BATCH_MESSAGES = 200
_BATCHES_PER_S = 4  # small batches keep each second's message count close to the rate limit
_BACKOFF_FACTOR = 0.8  # fraction of the rate at which publishing failed
_INITIAL_RATE_ESTIMATE = 10.0  # messages per second; used if the broker failed after accepting fewer
_MIN_RATE_PER_S = 0.2
# A limit may be temporary, so after a delay the learned rate doubles periodically, until it expires.
_RECOVERY_DELAY_S = 30.0
_DOUBLING_PERIOD_S = 10.0
_LEARNED_RATE_EXPIRY_S = _RECOVERY_DELAY_S + 16 * _DOUBLING_PERIOD_S


class Throttle:
    """Rates are in messages per second, and `now` is a monotonic time in seconds."""

    def __init__(self, max_rate: float | None = None) -> None:
        self._max_rate = max_rate or math.inf
        self._learned_rate, self._learned_at = math.inf, -math.inf
        self._recent_batches: deque[tuple[float, int]] = deque()
        self.bucket = TokenBucket()

    def get_rate(self, now: float) -> float:
        age_s = now - self._learned_at
        learned_rate = (
            self._learned_rate * 2 ** (max(0.0, age_s - _RECOVERY_DELAY_S) / _DOUBLING_PERIOD_S)
            if age_s < _LEARNED_RATE_EXPIRY_S
            else math.inf
        )
        return min(self._max_rate, learned_rate)

    def get_batch_size(self, now: float) -> int:
        """Return the maximum number of messages to publish in one batch."""
        return math.ceil(min(_MAX_BATCH_MESSAGES, self.get_rate(now) / _BATCHES_PER_S))

    def record_sent(self, count: int, now: float) -> None:
        """Record that the broker accepted `count` messages of a batch that started at `now`."""
        self.bucket.consume(count, self.get_rate(now), now)
        self._recent_batches.append((now, count))
        while self._recent_batches[0][0] <= now - 1:
            self._recent_batches.popleft()

    def reduce_rate(self, now: float) -> None:
        rate, recent_count = self.get_rate(now), sum(count for _, count in self._recent_batches)
        failure_rate = min(rate, max(recent_count, min(rate / 2, _INITIAL_RATE_ESTIMATE)))
        self._learned_rate, self._learned_at = max(_MIN_RATE_PER_S, _BACKOFF_FACTOR * failure_rate), now

    def reset_rate(self) -> None:
        """Discard the learned rate, after a failure turned out to have another cause."""
        self._learned_at = -math.inf
