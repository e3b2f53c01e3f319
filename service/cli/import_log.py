"""`chargetwin import`: loads a saved log into a running service's history."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator

from schemas.api import BoardLayers, Imported
from schemas.board import merge_boards
from schemas.errors import InputError
from schemas.sample import Sample, to_utc_datetime
from service.cli import log_options
from service.cli.option_groups import add_option_group
from service.cli.options import TokenOption, UrlOption
from service.cli.progress import open_progress_bar
from service.cli.rediagnose import fetch_last_revision_id, wait_for_revisions
from service.cli.timeline import format_utc_time
from service.client import Client
from service.parsing.logs.options import ReadOptions
from service.parsing.values.formatting import format_count
from service.parsing.values.magnitudes import is_unit_conversion
lazy from service.parsing.logs.reader import ParsedLog, open_log
lazy from service.parsing.messages.timestamps import MAX_CLOCK_LEAD_S, MIN_IMPORTED_TIMESTAMP

# Samples per request: about 200 kB, which the service commits without delaying live telemetry.
_BATCH_SIZE = 2000
# After this many samples, every device's buffer is sent, so that memory use is bounded.
_MAX_BUFFERED_SAMPLES = 20_000


@add_option_group("options", log_options.parse_log_flags)
def import_log(
    file: log_options.LogFile, url: UrlOption = None, token: TokenOption = None, *, options: ReadOptions
) -> None:
    """Load a saved log into a running service's history. Loading it again changes nothing."""
    client = Client(url, token)
    client.request_json("/fleet", dict)  # fail before reading a long file if the service is down
    received_counts: Counter[str] = Counter()
    stored_counts: Counter[str] = Counter()
    last_revision_ids: dict[str, int] = {}
    with open_progress_bar() as progress_bar, open_log(file, options, progress_bar) as log:
        _check_times(log)
        _check_units(log, client)
        for device_id, samples in _batch_by_device(log.iter_samples("Sending")):
            try:
                if device_id not in last_revision_ids:
                    last_revision_ids[device_id] = fetch_last_revision_id(client, device_id)
                result = client.request_json(f"/devices/{device_id}/samples", Imported, body=samples)
            except InputError:
                if received_counts:
                    sent_samples = format_count(received_counts.total(), "sample")
                    progress_bar.write_note(f"Stopped after {sent_samples}; run the same command again to finish.")
                raise
            received_counts[device_id] += result.received
            stored_counts[device_id] += result.stored
    for device_id, sample_count in sorted(received_counts.items()):
        print(f"{device_id}: {format_count(sample_count, 'sample')} sent, {stored_counts[device_id]:,} of them new.")
    wait_for_revisions(
        client, [device_id for device_id in sorted(stored_counts) if stored_counts[device_id]], last_revision_ids
    )


def _check_times(log: ParsedLog) -> None:
    """Reject a log whose timestamps are missing, guessed or out of range, since imported history is permanent."""
    if not log.has_dates:
        raise InputError("The log has no dates; give its start time, as in --start 2026-06-01T12:00.")
    if log.has_estimated_gaps:
        raise InputError("The log's clock restarts; give the length of each power-off with --restart-gap.")
    first_ts, last_ts = log.get_time_range()
    if first_ts < MIN_IMPORTED_TIMESTAMP:
        raise InputError(
            f"The log begins at {format_utc_time(to_utc_datetime(first_ts))} UTC, but "
            "samples before 2000 cannot be imported."
        )
    if last_ts > time.time() + MAX_CLOCK_LEAD_S:
        raise InputError(
            f"The log ends in the future, at {format_utc_time(to_utc_datetime(last_ts))} UTC; "
            "check --timezone, --date-order or --start."
        )


def _check_units(log: ParsedLog, client: Client) -> None:
    """Reject a unit conversion that the board's gain would repeat, since the service applies it to stored values."""
    for device in log.devices if log.converted_signals else ():
        layers = client.request_json(f"/devices/{device}/board", BoardLayers, query={"unregistered": True})
        board = merge_boards(layers.fleet, layers.reported, layers.file, layers.operator)
        for signal in log.converted_signals:
            if is_unit_conversion(gain := getattr(board, f"{signal}_gain", 1)):
                raise InputError(
                    f"The board of {device} has a {signal}_gain of {gain:g}, which would convert these readings "
                    f"a second time; add --unit {signal}=1 to send them as they are."
                )


def _batch_by_device(samples: Iterable[tuple[str, Sample]]) -> Iterator[tuple[str, list[Sample]]]:
    """Group `samples` into batches by device, in order, within `_BATCH_SIZE` and `_MAX_BUFFERED_SAMPLES`."""
    buffers: dict[str, list[Sample]] = {}
    for sample_count, (device, sample) in enumerate(samples, 1):
        buffers.setdefault(device, []).append(sample)
        if len(buffers[device]) >= _BATCH_SIZE:
            yield device, buffers.pop(device)
        if not sample_count % _MAX_BUFFERED_SAMPLES:
            yield from buffers.items()
            buffers = {}
    yield from buffers.items()
