// Node 2. It reads a TMP36 on A0, and tells the gateway the temperature four times a second.
#include <Macstack.h>

const uint8_t ID = 2;
const uint8_t GATEWAY = 1;
const int DRIVER_PIN = 2;  // to the transceiver's DE and /RE

MacstackNode node(Serial, DRIVER_PIN);

void setup() {
  Serial.begin(115200);
  node.begin(ID);
}

void loop() {
  long millivolts = analogRead(A0) * 5000L / 1023;
  int16_t tenthsOfDegrees = millivolts - 500;
  node.send(GATEWAY, &tenthsOfDegrees, sizeof tenthsOfDegrees);
  node.wait(250);
}
