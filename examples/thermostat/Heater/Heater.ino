// Node 3. It switches a relay as the gateway says, but never while the window is open.
#include <Macstack.h>

const uint8_t ID = 3;
const int DRIVER_PIN = 2;  // to the transceiver's DE and /RE
const int WINDOW_PIN = 4;  // a contact, high while the window is open
const int RELAY_PIN = 7;
const uint32_t COMMAND_TIMEOUT_MS = 2000;  // Without a gateway, the heater goes off.

MacstackNode node(Serial, DRIVER_PIN);
bool isWanted = false;
uint32_t commandedAtMs = 0;

void takeCommand(const MacstackPacket &packet) {
  isWanted = packet.size == 1 && packet.payload[0] == 1;
  commandedAtMs = millis();
}

void setup() {
  pinMode(RELAY_PIN, OUTPUT);
  Serial.begin(115200);
  node.onPacket(takeCommand);
  node.begin(ID);
}

void loop() {
  node.poll();
  bool isFresh = millis() - commandedAtMs < COMMAND_TIMEOUT_MS;
  digitalWrite(RELAY_PIN, isWanted && isFresh && !digitalRead(WINDOW_PIN));
}
