// Just enough of the ESP32's Arduino core to run the example sketch on a PC.
#pragma once
#include <cstdint>
#include <cstdio>

enum { INPUT_PULLUP = 5, WL_CONNECTED = 3 };
inline unsigned long now = 0;
inline bool pulledUp[40];

inline unsigned long millis() { return now; }
inline void delay(uint32_t ms) { now += ms; }
inline void pinMode(uint8_t pin, uint8_t mode) { pulledUp[pin] = mode == INPUT_PULLUP; }
// A charge under way: CHRG pulls its pin low, and STDBY leaves its own to the pull-up.
inline int digitalRead(uint8_t pin) { return pin != 25 && pulledUp[pin]; }
inline uint32_t analogReadMilliVolts(uint8_t pin) { return pin == 34 ? 1956 : pin == 35 ? 998 : 0; }

struct WiFiClient {};
inline struct {
  void begin(const char*, const char*) {}
  int status() { return WL_CONNECTED; }
} WiFi;
