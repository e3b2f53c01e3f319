"""Conversion of snapshots from earlier releases to the current format. It works on the encoded JSON keys."""

import math
from typing import Any

import msgspec

from twin.cell.curves import select_families

_SIGNAL_KEYS = ("pace", "screen", "lessons", "latest", "now", "flowing", "supplied", "volts", "stairs", "level")
_CHARGER_KEYS = ("phase", "phase_since", "rest_v", "cycle", "stop")
_ALERT_KEYS = ("alerts", "runs", "cleared_at")
_TAPER_TIME_CONSTANTS = 2.0  # the duration of a taper, from the knee to termination


def upgrade_format_1(data: bytes) -> bytes:
    """Convert a format 1 snapshot, which had one flat structure, and daily lows and a wear record but no cell model."""
    snapshot = msgspec.json.decode(data)
    try:
        old_state = snapshot["memory"]
        signals, charger, new_state = (
            {name: old_state[name] for name in keys if name in old_state}
            for keys in (_SIGNAL_KEYS, _CHARGER_KEYS, _ALERT_KEYS)
        )
        _upgrade_signals(old_state, signals, snapshot["basis"])
        for fault, alert in new_state.get("alerts", {}).items():
            alert["figure"] = old_state.get("deepest_v") if fault == "battery_deep_discharge" else None
            alert["told_ts"] = old_state.get("now", {}).get("ts", 0.0)
        new_state |= {
            "seen": signals,
            "charger": charger,
            "cell": _upgrade_cell(old_state, snapshot["basis"]),
            "habits": _upgrade_habits(old_state),
        }
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise msgspec.DecodeError(f"Invalid or incomplete format 1 snapshot ({error!r})") from None
    return msgspec.json.encode(snapshot | {"memory": new_state})


def _upgrade_signals(old_state: dict[str, Any], signals: dict[str, Any], basis: dict[str, Any]) -> None:
    sample = old_state.get("now", {})
    screening = signals.setdefault("screen", {})
    calibration = signals.setdefault("lessons", {})
    screening["frozen_in_bulk_at"] = screening.get("frozen_at", 0.0)
    calibration["supply_since_gap"] = calibration.get("supply_seen", False)
    if trend := signals.get("stairs"):
        trend |= {"landing": trend["mark"], "landed_at": trend["marked_at"]}
    prog_current_a = (
        (old_state.get("cycle") or {}).get("amps", 0.0) if "v_prog" in sample and basis.get("set_current") else None
    )
    signals |= {
        "amps": sample.get("i_bat", prog_current_a),
        "cell_c": sample.get("t_bat"),
        "cell_c_ts": sample.get("ts", 0.0),
    }


def _upgrade_cell(old_state: dict[str, Any], basis: dict[str, Any]) -> dict[str, Any]:
    cell: dict[str, Any] = {"charging": "cycle" in old_state}
    if voltage := old_state.get("volts"):
        cell |= {
            "rest_v": voltage["value"],
            "last_v": voltage["raw"],
            "flow_a": (old_state.get("cycle") or {}).get("amps") or 0.0,
        }
    if wear := old_state.get("wear"):
        candidate_curves = select_families(None, basis.get("float_v", 4.2), 3.0).members
        log_capacities = [math.log(wear["latest_mah"]), math.log(wear["first_mah"])]
        cell["guesses"] = [[family.weight, 0.0, *log_capacities] for family in candidate_curves]
        # Format 1 used one curve for every cell, so a capacity far above the rated one is an error of that curve.
        relative_error = 0.3 if wear["latest_mah"] > 1.2 * (basis.get("capacity_mah") or math.inf) else 0.05
        cell |= {
            "measures": min(wear.get("cycles", 1), 200),
            "mah_variance": relative_error**2,
            "first_variance": 0.03**2,
        }
    return cell


def _upgrade_habits(old_state: dict[str, Any]) -> dict[str, Any]:
    habits: dict[str, Any] = {}
    if taper_s := old_state["lessons"].get("taper_s") if "lessons" in old_state else None:
        habits["charges"] = {"taper_s": _TAPER_TIME_CONSTANTS * taper_s, "taper_level_s": 0.87 * taper_s}
    if nights := old_state.get("nights"):
        ts, low_v = nights["day_ts"], nights["low_v"]
        habits["day"] = {"ts": ts, "at": nights["day_at"], "low_v": low_v, "hour_ts": ts, "hour_v": low_v}
        if nights.get("start_v") is not None:
            habits["decline"] = {
                name: nights.get(name, 0.0) for name in ("start_v", "start_ts", "lowest_v", "lowest_ts")
            }
    return habits
