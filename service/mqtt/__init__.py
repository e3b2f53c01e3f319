"""MQTT: subscribing to device messages, publishing the outbox, and the embedded broker."""
