"""A step of revision 0005: reconstruct the boards file of a database in format 0004 from its stored boards.

`boards.board` holds the fields of the effective board that differ from the defaults. Whatever `boards.reported` and
`boards.operator` do not explain came from the file. The defaults and merge rules here are those of release 0.5.0.
"""

from typing import Any

import sqlalchemy as sa

type Fields = dict[str, Any]

_SIGNALS = ("v_bat", "v_prog", "v_cc", "v_temp", "v_bp")
_DEFAULTS: Fields = {
    "chip": "tp4056",
    "float_voltage": 4.2,
    "supply": "usb",
    "supply_given": False,
    "empty_voltage": 3.0,
    "low_charge_percent": 15.0,
    "critical_hours_left": 24.0,
    "charge_temp_min_c": 0.0,
    "charge_temp_max_c": 45.0,
    "cell_temp_max_c": 60.0,
    "ntc": False,
    "ntc_r25": 10_000.0,
    "ntc_beta": 3950.0,
    "v_bat_error": 0.12,
    "chrg_inverted": False,
    "stdby_inverted": False,
    "tags": [],
    **{f"{signal}_gain": 1.0 for signal in _SIGNALS},
    **{f"{signal}_offset": 0.0 for signal in _SIGNALS},
}
_FLOAT_VOLTAGES = {"lihv": 4.35, "lifepo4": 3.6}


def infer_boards_file(connection: sa.Connection) -> None:
    """Insert one entry into `boards_file` for each device whose board has fields from the file."""
    layers = [sa.column(name, sa.JSON) for name in ("reported", "operator", "board")]
    boards = sa.table("boards", sa.column("device"), *layers)
    devices = sa.table("devices", sa.column("id"), sa.column("supply"))
    query = sa.select(boards, devices.c.supply).join_from(boards, devices, devices.c.id == boards.c.device)
    rows: list[Fields] = []
    for device, reported, operator, board, supply in connection.execute(query.order_by(boards.c.device)):
        # `devices.supply` is NULL in rows written before `supply_given` existed.
        if fields := infer_entry(reported, operator, board, has_supply_given=supply is not None):
            rows.append({"position": len(rows), "pattern": device, "fields": fields})
    if rows:
        table = sa.table("boards_file", sa.column("position"), sa.column("pattern"), sa.column("fields", sa.JSON))
        connection.execute(sa.insert(table), rows)


def infer_entry(reported: Fields, operator: Fields, board: Fields, *, has_supply_given: bool = True) -> Fields:
    """Return the fields that give `board` when they are applied over `reported` and under `operator`."""
    actual = _DEFAULTS | board
    derived = {"float_voltage": _FLOAT_VOLTAGES.get(actual.get("chemistry", ""), 4.2)}
    expected: Fields = _DEFAULTS | derived | {"supply_given": "supply" in reported} | reported
    expected["supply_given"] |= expected["supply"] != "usb"
    if not has_supply_given:
        actual["supply_given"] = expected["supply_given"]
    entry = {name: value for name, value in actual.items() if value != expected.get(name) and name not in operator}
    current_fields = ("r_prog", "charge_current")  # a layer that sets one of them unsets the other
    if operator.keys().isdisjoint(current_fields) and any(actual.get(n) != reported.get(n) for n in current_fields):
        entry |= {name: actual[name] for name in current_fields if name in actual}
    if "supply" in entry or "supply_given" in entry:
        entry.pop("supply_given", None)
        if "supply" not in operator:
            entry["supply"] = actual["supply"]
            if actual["supply"] == "usb" and not actual["supply_given"]:
                entry["supply_given"] = False
    return entry
