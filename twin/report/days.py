"""The daily summary: a day's totals, and the cell estimates at its end."""

from schemas.fleet import Day
from schemas.sample import to_utc_datetime
from twin.faults.twin_state import TwinState
from twin.report.estimates import build_estimates, round_optional
from twin.spec import DAY_S, HOUR_S, BoardSpec


def summarize_day(state: TwinState, spec: BoardSpec) -> Day | None:
    if (totals := state.daily_totals) is None:
        return None
    estimates, has_readings = build_estimates(state, spec), totals.reading_count > 0
    return Day(
        day=to_utc_datetime(totals.epoch_day * DAY_S).date(),
        v_min=round_optional(totals.v_min) if has_readings else None,
        v_mean=round_optional(totals.v_sum / totals.reading_count) if has_readings else None,
        v_max=round_optional(totals.v_max) if has_readings else None,
        charged_mah=round_optional(totals.charged_mah, 1),
        hours={phase: round(seconds / HOUR_S, 2) for phase, seconds in totals.phase_seconds.items()},
        state_of_charge=estimates.state_of_charge,
        capacity_mah=estimates.capacity_mah,
        state_of_health=estimates.state_of_health,
        resistance_ohm=estimates.resistance_ohm,
    )
