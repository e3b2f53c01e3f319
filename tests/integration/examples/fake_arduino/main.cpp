// Runs the sketch for a little over a minute of its own time.
#include "charger.ino"

int main() {
  setup();
  while (millis() < 65000) loop();
}
