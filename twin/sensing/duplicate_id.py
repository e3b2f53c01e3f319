"""Detection of two devices that use one id. Their reports interleave, each with its own voltage and period.

A missing cell or a bad contact also alternates between voltages, but at random times and so without a period.
"""

from schemas.sample import Sample
from twin.sensing.signals import MAX_ADC_FLOOR_V
from twin.sensing.state import FilteredSignals, InterleavedStreams, ReportStream
from twin.spec import HOUR_S, NO_CELL_V, BoardSpec

MIN_SEPARATION_V = 0.06  # twice the noise of an inaccurate ADC
MAX_DIP_V = 0.45
MAX_SAWTOOTH_V = 0.22  # from the float voltage down to the lowest recharge threshold
INTERVAL_TOLERANCE_RATIO = 0.15  # by which a device's report interval may differ from its previous one
# Periodic reports until only one device is tracked, and until the duplicate id is reported.
LIKELY_REPORT_COUNT, CERTAIN_REPORT_COUNT = 2, 12
MAX_MISSED_REPORTS = 8  # consecutive reports of one stream, after which the other has ended
DUPLICATE_RETENTION_S = 6 * HOUR_S  # two cells may have similar readings for this long


def is_from_duplicate_device(signals: FilteredSignals, spec: BoardSpec, sample: Sample, previous: Sample) -> bool:
    """Return True if `sample` is from a second device and must be skipped. The device with more charge is tracked."""
    if sample.v_bat is None or sample.v_bat < NO_CELL_V or (sample.chrg and sample.stdby):
        signals.streams = signals.streams if signals.has_duplicate_id else None
        return False
    new_stream = _build_stream(sample)
    if (streams := signals.streams) is None:
        if previous.v_bat is not None:
            signals.streams = InterleavedStreams(_build_stream(previous), new_stream)
            signals.streams.first.missed_count = 1
        return False
    is_second = _compute_distance(new_stream, streams.second) < _compute_distance(new_stream, streams.first)
    matched_stream, other_stream = (streams.second, streams.first) if is_second else (streams.first, streams.second)
    _update_periodic_count(streams, new_stream, matched_stream, other_stream)
    streams.first, streams.second = (other_stream, new_stream) if is_second else (new_stream, other_stream)
    if other_stream.missed_count > MAX_MISSED_REPORTS:
        if sample.ts - streams.duplicate_ts > DUPLICATE_RETENTION_S:
            signals.streams = None
        streams.first, streams.second, streams.periodic_count = new_stream, other_stream, 0
        return False
    if (
        not streams.duplicate_ts
        and not _could_be_one_device(spec, new_stream, other_stream)
        and streams.periodic_count >= LIKELY_REPORT_COUNT
    ):
        if streams.first.v_bat < streams.second.v_bat:
            streams.first, streams.second, is_second = streams.second, streams.first, not is_second
    elif not streams.duplicate_ts:
        return False
    if streams.periodic_count >= CERTAIN_REPORT_COUNT:
        streams.duplicate_ts = sample.ts
    return is_second and _compute_distance(new_stream, other_stream) > MIN_SEPARATION_V


def has_interleaved_streams(signals: FilteredSignals, spec: BoardSpec) -> bool:
    """Return True if two voltage levels alternate periodically, even if one device with a load could explain that."""
    streams = signals.streams
    if streams is None:
        return False
    return bool(streams.duplicate_ts) or (
        streams.periodic_count >= CERTAIN_REPORT_COUNT and not _are_both_full(spec, streams.first, streams.second)
    )


def _build_stream(sample: Sample) -> ReportStream:
    has_current = (sample.v_prog or 0.0) > MAX_ADC_FLOOR_V + 0.06 or (sample.i_bat or 0.0) > 0.02
    status = has_current if sample.chrg is None else sample.chrg + 2 * bool(sample.stdby)
    return ReportStream(sample.ts, sample.v_bat or 0.0, int(status), has_current)


def _compute_distance(stream: ReportStream, other_stream: ReportStream) -> float:
    return abs(stream.v_bat - other_stream.v_bat) + 2 * MIN_SEPARATION_V * (stream.status != other_stream.status)


def _update_periodic_count(
    streams: InterleavedStreams, new_stream: ReportStream, matched_stream: ReportStream, other_stream: ReportStream
) -> None:
    new_stream.interval_s, other_stream.missed_count = new_stream.ts - matched_stream.ts, other_stream.missed_count + 1
    is_periodic = (
        abs(new_stream.interval_s - (matched_stream.interval_s or new_stream.interval_s))
        <= INTERVAL_TOLERANCE_RATIO * new_stream.interval_s
    )
    if is_periodic and _compute_distance(new_stream, matched_stream) < MIN_SEPARATION_V < _compute_distance(
        new_stream, other_stream
    ):
        streams.periodic_count = min(
            streams.periodic_count + bool(matched_stream.missed_count), 2 * CERTAIN_REPORT_COUNT
        )
    else:
        streams.periodic_count = max(streams.periodic_count - 3, 0)


def _are_both_full(spec: BoardSpec, stream: ReportStream, other_stream: ReportStream) -> bool:
    """Return True if both streams read like the output capacitor of a chip without a cell."""
    is_near_float = min(stream.v_bat, other_stream.v_bat) > spec.min_recharge_v - 0.05
    return (
        is_near_float
        and abs(stream.v_bat - other_stream.v_bat) < MAX_SAWTOOTH_V
        and not (stream.has_current or other_stream.has_current)
    )


def _could_be_one_device(spec: BoardSpec, stream: ReportStream, other_stream: ReportStream) -> bool:
    may_be_load_dip = stream.status == other_stream.status and abs(stream.v_bat - other_stream.v_bat) < MAX_DIP_V
    return may_be_load_dip or _are_both_full(spec, stream, other_stream)
