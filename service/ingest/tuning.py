"""Time budgets and step sizes of the ingest. They are constructor parameters, and not user settings."""

import msgspec


class IngestTuning(msgspec.Struct, frozen=True, kw_only=True):
    # A batch ends with the first message that exceeds this time.
    batch_budget_s: float = 0.2
    # The interval between checks for offline devices, due revisions and other timed work.
    tick_interval_s: float = 1.0
    # A larger message is decoded in time slices, and committed in a transaction of its own.
    large_message_bytes: int = 128 * 1024
    # The maximum number of future-dated samples that one transaction shifts back.
    shift_step_samples: int = 5000
