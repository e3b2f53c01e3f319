"""Logs in the formats of specific programs, with synthetic rows."""

from pathlib import Path

import pytest

from tests.support.logs.reading import NOON, read_file

RECORDINGS_DIRECTORY = Path(__file__).parents[4] / "shared" / "traces" / "as-saved"

# Each holds 3.6 V at 0.5 A, and 3.7 V at 0.4 A half a minute later. The number is the first row's time.
LOGS = {
    "arbin": (
        NOON,
        """Data_Point,Date_Time,Test_Time(s),Step_Time(s),Cycle_Index,Current(A),Voltage(V),Charge_Capacity(Ah),dV/dt(V/s)
1,"\t06/13/2026 12:00:00.000",10.0,10.0,1,0.5,3.6,0,1E-05
2,"\t06/13/2026 12:00:30.000",40.0,0.0,1,0.4,3.7,0.004,1E-05
""",
    ),
    "neware": (
        NOON,
        """DataPoint,Step Type,Time,Total Time,Current(mA),Voltage(V),Capacity(mAh),Date,Power(W)
1,CC Chg,00:10:00,25:00:00,500,3.6,0,2026-06-13 12:00:00,1.8
2,CV Chg,00:00:00,25:00:30,400,3.7,4,2026-06-13 12:00:30,1.5
""",
    ),
    "maccor with dates to the minute": (
        NOON,
        """Today's Date ,14-Jun-26
Date of Test:,13-Jun-26 11:00:00 AM
Rec,Cycle C,Step,Test Time (sec),Step Time (sec),Capacity,Current,Voltage,DPT Time,Temp 1
1,1,1,3600.0,0.0,0,0.5,3.6,13-Jun-26 12:00 PM,22.2
2,1,1,3630.0,30.0,0,0.4,3.7,13-Jun-26 12:00 PM,22.2
""",
    ),
    "biologic": (
        0,
        """EC-Lab ASCII FILE
Nb header lines : 8

Ecell ctrl range : min = 0,00 V, max = 9,00 V
E range min (V)     0,000               0,000
I Range             10 mA               1 A

mode\ttime/s\tcontrol/V/mA\tEwe/V\t<I>/mA\t(Q-Qo)/mA.h\tstep time/s\tTemperature/°C\t
1\t0,0E+000\t5,0E+002\t3,6E+000\t5,0E+002\t0,0E+000\t0,0E+000\t2,1E+001
1\t3,0E+001\t5,0E+002\t3,7E+000\t4,0E+002\t4,0E+000\t3,0E+001\t2,1E+001
""",
    ),
    "units under the header": (
        NOON,
        """"TOA5","Station","CR300"
"TIMESTAMP","RECORD","BattV_Avg","I_batt"
"TS","RN","Volts","mA"
"","","Avg","Smp"
"2026-06-13 12:00:00",1,3.6,500
"2026-06-13 12:00:30",2,3.7,400
""",
    ),
    "home assistant": (
        NOON,
        """entity_id,state,last_changed
sensor.shed_battery_current,500,2026-06-13T12:00:00.040Z
sensor.shed_battery_current,400,2026-06-13T12:00:30.040Z
sensor.shed_battery_level,40,2026-06-13T12:00:00.000Z
sensor.shed_battery_voltage,3.6,2026-06-13T12:00:00.000Z
sensor.shed_battery_voltage,3.7,2026-06-13T12:00:30.000Z
""",
    ),
    "influxdb": (
        NOON,
        """#datatype,string,long,dateTime:RFC3339,dateTime:RFC3339,double,string,string
,result,table,_start,_time,_value,_field,_measurement
,,0,2026-06-01T00:00:00Z,2026-06-13T12:00:00Z,3.6,voltage,charger
,,0,2026-06-01T00:00:00Z,2026-06-13T12:00:30Z,3.7,voltage,charger
,,1,2026-06-01T00:00:00Z,2026-06-13T12:00:00Z,0.5,current,charger
,,1,2026-06-01T00:00:00Z,2026-06-13T12:00:30Z,0.4,current,charger
""",
    ),
    "tasmota capture": (
        NOON,
        """tele/shed/SENSOR {"Time":"2026-06-13T12:00:00","INA219":{"Id":64,"Voltage":3.6,"Current":0.5,"Power":1.8}}
tele/shed/SENSOR {"Time":"2026-06-13T12:00:30","INA219":{"Id":64,"Voltage":3.7,"Current":0.4,"Power":1.5}}
""",
    ),
    "csv in a serial monitor": (
        43_200,
        """11:59:59.000 -> rst:0x1 (POWERON_RESET),boot:0x13
11:59:59.500 -> vbat,current_mA
12:00:00.000 -> 3.6,500
12:00:30.000 -> 3.7,400
""",
    ),
    "labels in a serial monitor": (
        43_200,
        """11:59:59.000 -> Starting up
12:00:00.000 -> Battery: 3.60 V, Current: 500 mA, Level: 40%
12:00:30.000 -> Battery: 3.70 V, Current: 400 mA, Level: 50%
""",
    ),
    "a line for each value": (
        43_200,
        """12:00:00.000 -> Bus Voltage:   3.60 V
12:00:00.010 -> Shunt Voltage: 50.00 mV
12:00:00.020 -> Current:       500.00 mA
12:00:30.000 -> Bus Voltage:   3.70 V
12:00:30.010 -> Shunt Voltage: 40.00 mV
12:00:30.020 -> Current:       400.00 mA
""",
    ),
    "keys and values": (1, "millis=1000 vbat=3.6 i=0.5\nmillis=31000 vbat=3.7 i=0.4\n"),
    "whole numbers with units": (
        1,
        "uptime: 1 s vbat: 3600 mV current: 500 mA\nuptime: 31 s vbat: 3700 mV current: 400 mA\n",
    ),
    "esp-idf log": (1, "I (1000) app: vbat=3600 mV current=500 mA\nI (31000) app: vbat=3700 mV current=400 mA\n"),
    "serial plotter": (0, "time:0,voltage:3.6,current:500\ntime:30,voltage:3.7,current:400\n"),
    "units alone": (
        NOON,
        """2026-06-13T12:00:00 40% | 3600 mV | 500 mA | 7 / 900 mAh | 1800 mW
2026-06-13T12:00:30 41% | 3700 mV | 400 mA | 11 / 900 mAh | 1480 mW
""",
    ),
    "esphome log": (
        43_200,
        """[12:00:00][D][sensor:094]: 'Battery Voltage': Sending state 3.60000 V with 2 decimals of accuracy
[12:00:00][D][sensor:094]: 'Battery Current': Sending state 0.50000 A with 2 decimals of accuracy
[12:00:30][D][sensor:094]: 'Battery Voltage': Sending state 3.70000 V with 2 decimals of accuracy
[12:00:30][D][sensor:094]: 'Battery Current': Sending state 0.40000 A with 2 decimals of accuracy
""",
    ),
}


@pytest.mark.parametrize("program", LOGS)
def test_program_log_is_read_without_options(log_reader, program):
    first_ts, content = LOGS[program]
    log = log_reader(content)
    assert log["ts"] == [first_ts, first_ts + 30]
    assert log["v_bat"] == [3.6, 3.7]
    assert log["i_bat"] == [0.5, 0.4]


def test_headerless_log_is_read_by_column_number(log_reader):
    log = log_reader("2026-06-13 12:00:00,17,3.6\n2026-06-13 12:00:30,18,3.7\n", columns={"v_bat": "3"})
    assert (log["ts"], log["v_bat"]) == ([NOON, NOON + 30], [3.6, 3.7])


def test_entity_value_is_carried_forward_until_it_changes_or_fails(log_reader):
    log = log_reader("""entity_id,state,last_changed
binary_sensor.shed_chrg,on,2026-06-13T12:00:00Z
binary_sensor.shed_chrg,unavailable,2026-06-13T12:02:00Z
sensor.barn_v_bat,4.1,2026-06-13T12:00:10Z
sensor.shed_v_bat,3.6,2026-06-13T12:00:00Z
sensor.shed_v_bat,3.7,2026-06-13T12:01:00Z
""")
    assert list(zip(log.devices, log["v_bat"], log["chrg"], strict=True)) == [
        ("shed", 3.6, True),
        ("barn", 4.1, None),
        ("shed", 3.7, True),
        ("shed", 3.7, None),
    ]


@pytest.mark.skipif(not RECORDINGS_DIRECTORY.is_dir(), reason="the recordings are not beside the checkout")
def test_recorded_text_logs_keep_their_rows():
    for path in (
        path for path in RECORDINGS_DIRECTORY.iterdir() if path.suffix != ".xlsx"
    ):  # its lines cannot be counted
        log = read_file(path, **{"positive_current": "discharge"} if path.stem == "tecknet_battery" else {})
        assert len(log.device_samples) >= path.read_bytes().count(b"\n") - 3, path.name
        assert all(2.4 < voltage < 4.6 for voltage in log["v_bat"]), path.name
        assert all(abs(current or 0) < 1.1 for current in log["i_bat"]), path.name
