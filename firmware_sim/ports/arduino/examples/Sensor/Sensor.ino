// Sends node 1 a reading twice a second. Give each board its own ID.
#include <Macstack.h>

const uint8_t ID = 2;
const int DRIVER_PIN = 2;  // to the transceiver's DE and /RE

MacstackNode node(Serial, DRIVER_PIN);

void setup() {
  node.beginSerial(Serial, 115200);
  node.begin(ID);
}

void loop() {
  uint16_t reading = analogRead(A0);
  node.send(1, &reading, sizeof reading);
  node.wait(500);  // as delay(), but the node keeps working
}
