// A PubSubClient that prints what it would send: topic, a space, payload. Its login goes to standard error.
#pragma once
#include "WiFi.h"

class PubSubClient {
  bool up = false;

 public:
  explicit PubSubClient(WiFiClient&) {}
  void setServer(const char* host, uint16_t port) { fprintf(stderr, "%s %d ", host, port); }
  bool connected() { return up; }
  bool loop() { return up; }
  bool connect(const char*, const char* user, const char* password, const char* willTopic, uint8_t, bool, const char* will) {
    fprintf(stderr, "%s %s\n", user, password);
    up = true;
    return publish(willTopic, will);
  }
  bool publish(const char* topic, const char* payload, bool = false) {
    return up && printf("%s %s\n", topic, payload) > 0;
  }
};
