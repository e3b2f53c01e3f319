"""A token bucket, stored as the monotonic time at which it will be full again."""

import math

import msgspec


class TokenBucket(msgspec.Struct, gc=False):
    """`rate` is in tokens a second. The caller compares the deficit with its own burst size."""

    full_at: float = -math.inf

    def consume(self, token_count: float, rate: float, now: float) -> None:
        self.full_at = max(self.full_at, now) + token_count / rate

    def get_deficit(self, rate: float, now: float) -> float:
        """Return the number of consumed tokens that have not been refilled at `now`."""
        return max(0.0, self.full_at - now) * rate
