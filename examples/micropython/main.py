"""An ESP32 that reports one charger, and keeps its samples while the broker is out of reach.

Wire it as docs/reference/wiring.md shows, fill in the settings, and copy it to the board: mpremote cp main.py :
"""

import json
import time

import network
import ntptime
from machine import ADC, Pin
from umqtt.simple import MQTTClient, MQTTException

DEVICE = "shed"
WIFI = ("your-network", "your-password")
BOARD = {"chip": "tp4056", "r_prog": 1200}

# `chargetwin serve --lan` prints these three lines.
BROKER = "broker.example"
PORT = 1883
PASSWORD = "your-password"

PERIOD = 30  # seconds
KEPT = 240  # samples: two hours, in a few tens of kilobytes
SYNC_EVERY = 3600  # seconds; the board's clock drifts
V_BAT_DIVIDER = 2  # 100 kΩ over 100 kΩ
TOPIC = "chargers/" + DEVICE + "/"

# GPIO32 to GPIO39 are on ADC1. ADC2 cannot be read while Wi-Fi is on.
v_bat = ADC(Pin(34), atten=ADC.ATTN_11DB)
v_prog = ADC(Pin(35), atten=ADC.ATTN_6DB)
chrg = Pin(25, Pin.IN, Pin.PULL_UP)
stdby = Pin(26, Pin.IN, Pin.PULL_UP)


def volts(adc):
    return sum(adc.read_uv() for _ in range(16)) / 16e6


def measure():
    """One sample as JSON. The time is text because MicroPython's epoch differs from port to port."""
    return json.dumps(
        {
            "ts": "{:04}-{:02}-{:02}T{:02}:{:02}:{:02}Z".format(*time.gmtime()[:6]),
            "v_bat": round(volts(v_bat) * V_BAT_DIVIDER, 3),
            "v_prog": round(volts(v_prog), 3),
            "chrg": chrg.value(),  # the level as it is: 0 is asserted
            "stdby": stdby.value(),
        }
    )


def publish(client, topic, message, retain=False):
    client.pid %= 65535  # umqtt counts its packets past the largest id, and would then wait for ever for the reply
    client.sock.settimeout(10)  # it also drops the timeout after each reply
    client.publish(TOPIC + topic, message, retain=retain, qos=1)


def connect(client, wlan):
    if not wlan.isconnected():
        raise OSError("no Wi-Fi")
    client.connect(timeout=10)
    publish(client, "status", "online", retain=True)
    publish(client, "board", json.dumps(BOARD), retain=True)


def set_clock():
    """Until this works the year is 2000, and the service uses the time of arrival."""
    try:
        ntptime.settime()
    except OSError:
        return False
    return True


def main():
    wlan = network.WLAN(network.STA_IF)
    wlan.active(True)
    wlan.connect(*WIFI)  # it keeps trying by itself
    client = MQTTClient(DEVICE, BROKER, port=PORT, user=DEVICE, password=PASSWORD, keepalive=3 * PERIOD)
    client.set_last_will(TOPIC + "status", "offline", retain=True, qos=1)
    waiting, connected, synced = [], False, None
    while True:
        if (synced is None or time.time() - synced >= SYNC_EVERY) and set_clock():
            synced = time.time()
        waiting.append(measure())
        del waiting[:-KEPT]
        try:
            if not connected:
                connect(client, wlan)
                connected = True
            publish(client, "telemetry", "[" + ",".join(waiting) + "]")
            waiting.clear()
        except (OSError, IndexError, MQTTException) as error:  # IndexError is umqtt reading a closed socket
            print("Keeping", len(waiting), "samples:", error)
            connected = False
        time.sleep(PERIOD)


if __name__ == "__main__":
    main()
