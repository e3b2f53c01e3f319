// An ESP32 that reports one charger. Wire it as docs/reference/wiring.md shows, and install the PubSubClient library.
// PubSubClient publishes at QoS 0, so samples taken while the broker or the service is away are lost.

#include <PubSubClient.h>
#include <WiFi.h>

#define DEVICE "shed"
#define TOPIC "chargers/" DEVICE "/"

const char WIFI_SSID[] = "your-network";
const char WIFI_PASSWORD[] = "your-password";
const char BOARD[] = "{\"chip\":\"tp4056\",\"r_prog\":1200}";

// `chargetwin serve --lan` prints these three lines.
const char BROKER[] = "broker.example";
const int PORT = 1883;
const char PASSWORD[] = "your-password";

const unsigned long PERIOD_MS = 30000;
const float V_BAT_DIVIDER = 2;  // 100 kΩ over 100 kΩ

// GPIO32 to GPIO39 are on ADC1. ADC2 cannot be read while Wi-Fi is on.
const int V_BAT_PIN = 34;
const int V_PROG_PIN = 35;
const int CHRG_PIN = 25;
const int STDBY_PIN = 26;

WiFiClient network;
PubSubClient mqtt(network);
unsigned long lastReport = 0;

float volts(int pin) {
  unsigned long millivolts = 0;
  for (int i = 0; i < 16; i++) millivolts += analogReadMilliVolts(pin);
  return millivolts / 16000.0f;
}

bool ensureConnected() {
  if (mqtt.connected()) return true;
  if (WiFi.status() != WL_CONNECTED) return false;
  if (!mqtt.connect(DEVICE, DEVICE, PASSWORD, TOPIC "status", 1, true, "offline")) return false;
  mqtt.publish(TOPIC "status", "online", true);
  mqtt.publish(TOPIC "board", BOARD, true);
  return true;
}

// Without a ts the service uses the time of arrival. Pins go as their levels: 0 is asserted.
void report() {
  char payload[96];
  snprintf(payload, sizeof payload, "{\"v_bat\":%.3f,\"v_prog\":%.3f,\"chrg\":%d,\"stdby\":%d}",
           volts(V_BAT_PIN) * V_BAT_DIVIDER, volts(V_PROG_PIN), digitalRead(CHRG_PIN), digitalRead(STDBY_PIN));
  mqtt.publish(TOPIC "telemetry", payload);
}

void setup() {
  pinMode(CHRG_PIN, INPUT_PULLUP);
  pinMode(STDBY_PIN, INPUT_PULLUP);
  WiFi.begin(WIFI_SSID, WIFI_PASSWORD);
  mqtt.setServer(BROKER, PORT);
}

void loop() {
  mqtt.loop();
  if (millis() - lastReport >= PERIOD_MS) {
    lastReport = millis();
    if (ensureConnected()) report();
  }
  delay(100);
}
