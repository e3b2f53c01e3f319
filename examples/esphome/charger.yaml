# An ESP32 that reports one charger. Wire it as docs/reference/wiring.md shows.
# The node's name is the device's id, and the entities' names are chargetwin's field names.
# Copy secrets.example.yaml to secrets.yaml, fill it in, then: esphome run charger.yaml

esphome:
  name: shed

esp32:
  board: esp32dev
  framework:
    type: esp-idf

logger:

wifi:
  ssid: !secret wifi_ssid
  password: !secret wifi_password

# `chargetwin serve --lan` prints a block to put in place of this one.
# With a broker of your own, keep this one and give `serve` the flag --dialect esphome.
mqtt:
  broker: !secret mqtt_broker
  username: shed
  password: !secret mqtt_password
  discovery: false
  log_topic: null

# GPIO32 to GPIO39 are on ADC1. ADC2 cannot be read while Wi-Fi is on.
sensor:
  - platform: adc
    name: v_bat
    pin: GPIO34
    attenuation: 12db
    samples: 16
    accuracy_decimals: 3
    update_interval: 30s
    qos: 1  # the broker queues only QoS 1 while the service is away
    filters:
      - multiply: 2  # 100 kΩ over 100 kΩ
  - platform: adc
    name: v_prog
    pin: GPIO35
    attenuation: 6db
    samples: 16
    accuracy_decimals: 3
    update_interval: 30s
    qos: 1

# ON must mean asserted, and the chip asserts a pin by pulling it low.
binary_sensor:
  - platform: gpio
    name: chrg
    qos: 1
    pin:
      number: GPIO25
      mode: INPUT_PULLUP
      inverted: true
  - platform: gpio
    name: stdby
    qos: 1
    pin:
      number: GPIO26
      mode: INPUT_PULLUP
      inverted: true
