"""Classifies a source. It is one lithium cell only if name, unit and range agree and nothing contradicts them."""

from collections.abc import Iterator
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from schemas.discovery import Pick
from schemas.errors import InputError
from schemas.sample import NUMERIC_SIGNALS, SIGNALS
from service.discovery.sensor_metadata import SensorMetadata
from service.discovery.sources import DiscoveredSource, ObservedValue, SourceClassification
from service.discovery.vocabulary import (
    CHARGE_LEVEL_WORDS,
    CHARGER_INPUT_WORDS,
    INVERTER_WORDS,
    MULTI_CELL_WORDS,
    NON_READING_WORDS,
    PACK_WORDS,
    POWER_MONITOR_PATTERN,
    is_generic_level,
    parse_value_name,
)
from service.parsing.values.fields import parse_signal
from service.parsing.values.names import BATTERY_WORDS, NameConfidence
from service.parsing.values.units import Unit, find_unit, get_quantity

CELL_RANGE_V = (2.0, 4.5)
# Below this range are coin cells, two alkaline cells and 3.3 V rails. Above it, ADC error cannot explain the value.
_UNAMBIGUOUS_RANGE_V = (3.4, 4.4)
# Most LoRaWAN sensors use a lithium thionyl chloride cell, which stays at 3.6 V and is not rechargeable.
_MAX_PRIMARY_CELL_V = 3.69
_MAX_COIN_CELL_V = 3.25
_MAX_SINGLE_CELL_V = 5.5
_SAME_CELL_TOLERANCE_V = 0.02
_MIN_MILLIVOLT_READING = 1000
_CHARGER_ONLY_SIGNALS = ("v_prog", "chrg", "stdby")
# Without a unit, a higher `t_bat` could be a low temperature in Fahrenheit.
_SECONDARY_SIGNAL_RANGES = {"v_prog": (0, 2), "v_cc": (0, 9), "t_bat": (-30, 40)}
_SETTING_REASON = "The value's name indicates a setting, a limit or a backup battery, not a reading."
_PACK_REASON = "It looks like one cell of a pack."


class NameRank(IntEnum):
    """How strongly a name indicates a cell's voltage."""

    WEAK = 1  # `Vsys`, `battery_level`, `adc_voltage`
    GENERIC_VOLTAGE = 2  # `voltage`
    GENERIC_BATTERY = 3  # `battery`, which may also be a percentage
    POWER_MONITOR = 4  # `INA219.Voltage`
    EXPLICIT = 5  # `battery_voltage`
    NATIVE = 6  # `v_bat`


class NameAnalysis(NamedTuple):
    field: str | None
    match_quality: NameConfidence
    unit: Unit | None
    words: frozenset[str]
    confidence: NameRank | None
    is_numbered: bool


class _Candidate(NamedTuple):
    value: ObservedValue
    analysis: NameAnalysis
    scale: float
    volts: float


@lru_cache(maxsize=8192)
def analyze_names(names: tuple[str, ...], payload_unit: str, metadata: SensorMetadata) -> NameAnalysis:
    """Analyze a value's keys and announced metadata. The last key has priority, then the last two keys together."""
    unit_text = metadata.unit or payload_unit
    device_class = metadata.device_class if metadata.device_class in ("voltage", "battery") else ""
    announced_name = f"{metadata.name.removeprefix(metadata.device_name)} {device_class}"
    spellings = (" ".join(names[-1:]), " ".join(names[-2:]), announced_name.strip())
    parsed_names = [parse_value_name(text) for text in spellings]
    best = max(
        parsed_names,
        key=lambda parsed_name: (
            parsed_name.field is not None,
            parsed_name.confidence,
            bool(parsed_name.words & BATTERY_WORDS),
        ),
    )
    words = frozenset().union(
        *(parse_value_name(name).words for name in names), *(parsed_name.words for parsed_name in parsed_names)
    )
    # The last key may be a generic `voltage`, which the preceding key qualifies.
    if (
        best.confidence <= NameConfidence.GENERIC
        and len(names) > 1
        and not best.words & BATTERY_WORDS
        and not is_generic_level(names[-2])
    ):
        best = parsed_names[1]
    unit = find_unit(unit_text) or find_unit("%") if unit_text else best.unit
    has_other_device_class = metadata.device_class not in ("", "voltage", "battery")
    is_numbered = any(word.isdecimal() for parsed_name in parsed_names[:2] for word in parsed_name.words) and bool(
        words & MULTI_CELL_WORDS
    )
    is_power_monitor = any(POWER_MONITOR_PATTERN.search(text) for text in spellings) and not words & (
        CHARGER_INPUT_WORDS | {"shunt", "load"}
    )
    if has_other_device_class or (unit and unit.quantity != "voltage"):
        confidence = None
    elif best.field != "v_bat":
        confidence = NameRank.WEAK if best.field is None and words & {"vsys", "vdd", "vsupply"} else None
    elif names and names[-1].lower() == "v_bat":
        confidence = NameRank.NATIVE
    elif best.confidence >= NameConfidence.NAMED or (unit and best.words & BATTERY_WORDS):
        confidence = NameRank.EXPLICIT
    elif best.words <= BATTERY_WORDS - MULTI_CELL_WORDS:
        confidence = NameRank.GENERIC_BATTERY
    elif is_power_monitor:
        confidence = NameRank.POWER_MONITOR
    else:
        confidence = NameRank.GENERIC_VOLTAGE if best.confidence == NameConfidence.GENERIC else NameRank.WEAK
    return NameAnalysis(best.field, best.confidence, unit, words, confidence, is_numbered)


def _analyze_value(value: ObservedValue) -> NameAnalysis:
    return analyze_names(value.names, value.leaf.unit, value.metadata)


def classify_source(source: DiscoveredSource) -> SourceClassification:
    candidates = list(_find_candidates(source))
    in_range = [candidate for candidate in candidates if CELL_RANGE_V[0] <= candidate.volts <= CELL_RANGE_V[1]]
    if not in_range:
        if any(
            (candidate.analysis.confidence or 0) >= NameRank.GENERIC_VOLTAGE
            and candidate.analysis.confidence != NameRank.GENERIC_BATTERY
            for candidate in candidates
        ):
            return SourceClassification(uncertainty="Its voltage is outside the range of one lithium cell.")
        return SourceClassification()
    best = max(in_range, key=_rank_candidate)
    picks = (Pick(best.value.key, "v_bat", best.scale), *_find_secondary_picks(source, best.value))
    uncertainty = _find_uncertainty(source, best, candidates, picks)
    is_possible_cell = not uncertainty or (
        uncertainty not in (_SETTING_REASON, _PACK_REASON) and best.volts > _MAX_COIN_CELL_V
    )
    return SourceClassification(picks, uncertainty, is_possible_cell)


def _rank_candidate(candidate: _Candidate) -> tuple[bool, int]:
    return not candidate.analysis.words & NON_READING_WORDS, candidate.analysis.confidence or 0


def _find_candidates(source: DiscoveredSource) -> Iterator[_Candidate]:
    for value in source.values.values():
        if (number := value.number) is not None and (analysis := _analyze_value(value)).confidence:
            scale = _infer_scale(value, analysis)
            is_integer_count = (
                analysis.confidence in (NameRank.GENERIC_BATTERY, NameRank.WEAK) and scale == 1 and number.is_integer()
            )
            if analysis.unit or not is_integer_count:
                yield _Candidate(value, analysis, scale, number * scale)


def _infer_scale(value: ObservedValue, analysis: NameAnalysis) -> float:
    """Return the factor to the field's unit. A voltage of 1000 or more without a unit is read as millivolts."""
    if analysis.unit:
        return value.metadata.scale * analysis.unit.multiplier / analysis.unit.divisor
    is_millivolt_range = abs((value.number or 0) * value.metadata.scale) >= _MIN_MILLIVOLT_READING
    return value.metadata.scale / (
        1000 if is_millivolt_range and get_quantity(analysis.field or "v_bat") == "voltage" else 1
    )


def _find_uncertainty(
    source: DiscoveredSource, best: _Candidate, candidates: list[_Candidate], picks: tuple[Pick, ...]
) -> str:
    value, analysis, volts = best.value, best.analysis, best.volts
    topic_words = frozenset().union(*(parse_value_name(level).words for level in value.topic.split("/")[:12]))
    other_candidates = [
        candidate
        for candidate in candidates
        if candidate is not best and not candidate.analysis.words & NON_READING_WORDS
    ]
    is_charger = analysis.confidence == NameRank.NATIVE or any(pick.signal in _CHARGER_ONLY_SIGNALS for pick in picks)
    is_command_topic = value.topic.startswith(("cmnd/", "stat/")) or value.topic.endswith(
        ("/set", "/config", "/command")
    )
    if analysis.words & NON_READING_WORDS or is_command_topic:
        return _SETTING_REASON
    if (
        analysis.is_numbered
        or topic_words & PACK_WORDS
        or any(_indicates_pack(candidate) for candidate in other_candidates)
    ):
        return _PACK_REASON
    if analysis.confidence == NameRank.GENERIC_BATTERY and any(
        _analyze_value(candidate).words & INVERTER_WORDS for candidate in source.values.values()
    ):
        return "The sender also reports grid or inverter values, so its battery value is probably power."
    if analysis.confidence == NameRank.WEAK or (
        analysis.confidence == NameRank.GENERIC_VOLTAGE and not _has_battery_context(source, topic_words)
    ):
        return "A value is in a cell's range, but its name does not indicate a battery."
    if any(
        candidate.analysis.confidence == analysis.confidence and _is_another_cell(candidate, best)
        for candidate in other_candidates
    ):
        return "More than one of its values could be the cell's voltage."
    if value.maximum * best.scale > _MAX_SINGLE_CELL_V:
        return "The same value has also been far too high for one cell."
    if any(
        candidate.names[-1:] == ("id",) and candidate.minimum < candidate.maximum
        for candidate in source.values.values()
        if not source.identity.match_fields
    ):
        return "Its id changes, so several devices may share this topic."
    if source.identity.may_be_sequence_number and source.message_count == 1:
        return "Its id has been received only once, and may be a message sequence number."
    if not is_charger and volts < _UNAMBIGUOUS_RANGE_V[0]:
        return "Under 3.4 V it may be a coin cell, two alkaline cells or a 3.3 V rail."
    if not is_charger and volts > _UNAMBIGUOUS_RANGE_V[1]:
        return "Over 4.4 V it may be three alkaline cells, or a USB supply."
    if not is_charger and source.identity.dialect in ("ttn", "chirpstack") and volts < _MAX_PRIMARY_CELL_V:
        return "At about 3.6 V, a LoRaWAN sensor's cell is usually not rechargeable."
    return ""


def _indicates_pack(candidate: _Candidate) -> bool:
    """Return True if `candidate` suggests a multi-cell pack. A generic `voltage` over 100 is treated as mains."""
    max_pack_v = (
        1000
        if (candidate.analysis.confidence or 0) >= NameRank.EXPLICIT
        else 100
        if candidate.analysis.confidence == NameRank.GENERIC_VOLTAGE
        else 0
    )
    return candidate.analysis.is_numbered or _MAX_SINGLE_CELL_V < candidate.volts < max_pack_v


def _is_another_cell(candidate: _Candidate, best: _Candidate) -> bool:
    return (
        CELL_RANGE_V[0] <= candidate.volts <= CELL_RANGE_V[1]
        and abs(candidate.volts - best.volts) > _SAME_CELL_TOLERANCE_V
    )


def _has_battery_context(source: DiscoveredSource, topic_words: frozenset[str]) -> bool:
    """Return True if the topic names a battery, or if the source also reports a battery's charge level."""
    battery_words = BATTERY_WORDS - MULTI_CELL_WORDS
    names = (
        value.metadata.device_class or value.metadata.name or "".join(value.names[-1:])
        for value in source.values.values()
    )
    sibling_words = (parse_value_name(name).words for name in names)
    has_charge_level = any(
        words == {"soc"} or (words & battery_words and words <= battery_words | CHARGE_LEVEL_WORDS)
        for words in sibling_words
    )
    return has_charge_level or bool(topic_words & battery_words)


def _find_secondary_picks(source: DiscoveredSource, v_bat: ObservedValue) -> Iterator[Pick]:
    """Return picks for the other unambiguous signals. A current's sign and a `charging` flag are always ambiguous."""
    picks_by_signal: dict[str, list[Pick]] = {}
    for value in source.values.values():
        analysis = _analyze_value(value)
        signal = analysis.field or ""
        if (
            value is v_bat
            or signal not in SIGNALS
            or signal == "v_bat"
            or analysis.match_quality < NameConfidence.NAMED
        ):
            continue
        if not analysis.words & NON_READING_WORDS and (pick := _build_secondary_pick(value, analysis, signal)):
            picks_by_signal.setdefault(signal, []).append(pick)
    return (picks[0] for picks in picks_by_signal.values() if len(picks) == 1)


def _build_secondary_pick(value: ObservedValue, analysis: NameAnalysis, signal: str) -> Pick | None:
    if signal not in NUMERIC_SIGNALS:
        try:
            return None if parse_signal(signal, value.leaf.value) is None else Pick(value.key, signal)
        except InputError:
            return None
    if value.number is None or (analysis.unit and analysis.unit.quantity != get_quantity(signal)):
        return None
    pick = Pick(value.key, signal, _infer_scale(value, analysis), analysis.unit.offset if analysis.unit else 0.0)
    if value.names and value.names[-1].lower().endswith(signal):
        return pick
    minimum, maximum = _SECONDARY_SIGNAL_RANGES.get(signal, (1, 0))
    is_ambiguous = (signal == "v_cc" and not analysis.words & CHARGER_INPUT_WORDS) or (
        not analysis.unit and not value.number
    )
    is_in_range = minimum <= value.number * pick.scale + pick.offset <= maximum or (
        signal == "t_bat" and analysis.unit is not None
    )
    return pick if is_in_range and not is_ambiguous else None
