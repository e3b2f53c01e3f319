"""MQTT client connections. This is the only package that uses paho's private API."""
