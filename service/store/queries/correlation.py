"""Correlates faults with chips and tags. A device has at most one active alert per fault, so counters count devices."""

import math
from collections import Counter
from typing import Any

from sqlalchemy import Connection, func, select

from schemas.fleet import Correlation
from service.store.alert_counters import ALL_TIME, NO_TAG
from service.store.tables import alert_counters, device_tags, devices

_MIN_AFFECTED_DEVICES = 3
_MIN_RISK_RATIO = 2.0
_SIGNIFICANCE_LEVEL = 0.05  # the probability that any group is flagged by chance


def find_correlations(connection: Connection, limit: int) -> list[Correlation]:
    """Return at most `limit` correlations, the most significant first."""
    group_sizes: dict[tuple[str, str], int] = {}
    for dimension, column in (("chip", devices.c.chip), ("tag", device_tags.c.tag)):
        group_sizes |= {
            (dimension, value): count
            for value, count in connection.execute(select(column, func.count()).group_by(column))
        }
    fleet_size = sum(count for (dimension, _), count in group_sizes.items() if dimension == "chip")
    columns = alert_counters.c
    active_counts, all_time_counts, fleet_counts = (
        Counter[tuple[Any, ...]](),
        Counter[tuple[Any, ...]](),
        Counter[str](),
    )
    active_sum = func.coalesce(func.sum(columns.alerts).filter(columns.state == "active"), 0)
    for dimension, label, condition in (
        ("chip", columns.chip, columns.tag == NO_TAG),
        ("tag", columns.tag, columns.tag != NO_TAG),
    ):
        query = (
            select(label, columns.fault, active_sum, func.sum(columns.alerts))
            .where(ALL_TIME, condition)
            .group_by(label, columns.fault)
        )
        for value, fault, active_count, total in connection.execute(query.having(active_sum > 0)):
            active_counts[dimension, value, fault], all_time_counts[dimension, value, fault] = (
                int(active_count),
                int(total),
            )
            fleet_counts[fault] += int(active_count) if dimension == "chip" else 0
    results = []
    for (dimension, value, fault), affected_count in active_counts.items():
        group_size = group_sizes.get((dimension, value), 0)
        if affected_count <= group_size < fleet_size:
            other_count, other_affected_count = fleet_size - group_size, max(fleet_counts[fault] - affected_count, 0)
            log_p_value = _compute_log_p_value(
                affected_count, group_size, affected_count + other_affected_count, fleet_size
            )
            is_frequent = (
                affected_count >= _MIN_AFFECTED_DEVICES
                and affected_count * other_count >= _MIN_RISK_RATIO * other_affected_count * group_size
            )
            counts = {
                "affected": affected_count,
                "devices": group_size,
                "others_affected": other_affected_count,
                "others": other_count,
            }
            is_significant = is_frequent and log_p_value < math.log(_SIGNIFICANCE_LEVEL / len(active_counts))
            correlation = Correlation(
                fault=fault,
                by=dimension,
                value=value,
                ever=all_time_counts[dimension, value, fault],
                stands_out=is_significant,
                **counts,
            )
            results.append(((not is_significant, log_p_value, dimension, value, fault), correlation))
    return [correlation for _, correlation in sorted(results, key=lambda pair: pair[0])[:limit]]


def _compute_log_p_value(affected_count: int, group_size: int, total_affected: int, fleet_size: int) -> float:
    """Return the log probability of `affected_count` or more in one group: Fisher's exact test, with a tail bound."""
    unaffected_count = fleet_size - total_affected
    if affected_count * fleet_size <= total_affected * group_size or group_size - affected_count > unaffected_count:
        return 0.0
    log_probability = (
        _compute_log_binomial(total_affected, affected_count)
        + _compute_log_binomial(unaffected_count, group_size - affected_count)
        - _compute_log_binomial(fleet_size, group_size)
    )
    ratio = (
        (total_affected - affected_count)
        * (group_size - affected_count)
        / ((affected_count + 1) * (unaffected_count - group_size + affected_count + 1))
    )
    return min(log_probability - math.log1p(-ratio), 0.0) if ratio < 1 else 0.0


def _compute_log_binomial(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)
