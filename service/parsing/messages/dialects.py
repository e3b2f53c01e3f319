"""The built-in dialects. Each is a list of mappings that a user could also write."""

from service.parsing.messages.mapping import FieldRule, TopicMapping


def build_dialects(prefix: str) -> dict[str, list[TopicMapping]]:
    """Return the mappings of each dialect by name. `prefix` is the prefix of the native topics."""
    return {
        "esphome": [
            TopicMapping(topic="{device}/sensor/{field}/state"),
            TopicMapping(topic="{device}/binary_sensor/{field}/state"),
            TopicMapping(topic="{device}/switch/{field}/state"),
            TopicMapping(topic="{device}/status", format="status"),
        ],
        "tasmota": [
            TopicMapping(topic="tele/{device}/SENSOR", fields={"ts": "Time"}),
            TopicMapping(topic="tele/{device}/LWT", format="status"),
        ],
        "ttn": [
            TopicMapping(
                topic="v3/+/devices/{device}/up",
                device_path="end_device_ids.device_id",
                within="uplink_message.decoded_payload",
                fields={"ts": FieldRule(("ts", "received_at", "uplink_message.received_at"))},
            )
        ],
        "chirpstack": [
            TopicMapping(
                topic="application/+/device/{device}/event/up",
                device_path="deviceInfo.devEui",
                within="object",
                fields={"ts": FieldRule(("ts", "time"))},
            )
        ],
        # The root topic is `msh` and any levels for the region. A sensor's telemetry has a `voltage` too, but only the
        # node's own has a `battery_level`. A node without a cell reports 0 V.
        "meshtastic": [
            TopicMapping(
                topic=f"msh/{'+/' * region_depth}2/json/+/+",
                device_path="from",
                when={"payload.battery_level": "*"},
                fields={"ts": "timestamp", "v_bat": FieldRule("payload.voltage", ignore=0)},
                only_listed=True,
            )
            for region_depth in range(5)
        ],
        # SenML has no topics of its own. With this dialect the native telemetry topic takes packs as well.
        "senml": [TopicMapping(topic=f"{prefix}/{{device}}/senml", format="senml")],
    }


DIALECTS = tuple(build_dialects("chargers"))
