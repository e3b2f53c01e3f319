"""Per-device arrival times and rate limit, on the host's monotonic clock. None of this is stored."""

import math

from service.runtime.settings import ServiceLimits
from service.runtime.token_bucket import TokenBucket

_MAX_MISSED_UPLOADS = 3.5


class DeviceLink(TokenBucket, gc=False):
    """A device's token bucket, with the times of its last message and of its last and next state publication."""

    last_message_at: float = -math.inf
    published_at: float = -math.inf
    refresh_at: float | None = None

    def try_consume(self, sample_count: int, now: float, limits: ServiceLimits) -> bool:
        """Consume `sample_count` tokens and return True, unless that would exceed `limits.device_burst`."""
        if self.get_deficit(limits.device_rate, now) + sample_count > limits.device_burst + 0.5:
            return False
        self.consume(sample_count, limits.device_rate, now)
        return True

    def reserve_tokens(self, sample_count: int, now: float, limits: ServiceLimits) -> float:
        """Consume tokens even from an empty bucket, and return the time at which its balance is no longer negative."""
        self.consume(sample_count, limits.device_rate, now)
        return self.full_at - limits.device_burst / limits.device_rate


def get_upload_timeout_s(span_s: float, elapsed_s: float) -> float:
    """Return the offline timeout of a device that uploads buffers, and so sends less often than it samples.

    `span_s` is the time that the buffer covers, and `elapsed_s` is the time since the previous message.
    """
    return _MAX_MISSED_UPLOADS * min(elapsed_s, 2 * span_s) if elapsed_s < math.inf else 0.0
