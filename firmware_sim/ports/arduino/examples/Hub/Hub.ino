// Runs the network, and is its node 1. The LED shows whether the latest reading is high.
#define MACSTACK_HUB 1
#define MACSTACK_MAX_NODES 8
#define MACSTACK_QUEUE_DEPTH 1
#include <Macstack.h>

const uint8_t ID = 1;
const uint8_t NODES = 4;   // the highest id on the line
const int DRIVER_PIN = 2;  // to the transceiver's DE and /RE

MacstackHub hub(Serial, DRIVER_PIN);

void showReading(const MacstackPacket &packet) {
  uint16_t reading;
  if (packet.size != sizeof reading)
    return;
  memcpy(&reading, packet.payload, sizeof reading);
  digitalWrite(LED_BUILTIN, reading > 512);
}

void setup() {
  pinMode(LED_BUILTIN, OUTPUT);
  hub.beginSerial(Serial, 115200);
  hub.onPacket(showReading);
  hub.begin(ID, NODES);
}

void loop() {
  hub.poll();
}
