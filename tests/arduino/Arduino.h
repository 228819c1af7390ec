/* As much of a board's core as the library needs. Each test program supplies the clock and the line.
 *
 * It stands in for the core that an ARDUINO_ARCH_ macro names, and without one for an Uno's. None of
 * them has A0 or analogRead(), so the library cannot touch a pin unasked.
 */
#pragma once
#include <cassert>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <deque>

#define F(text) text
#define MACSTACK_ASSERT assert
enum { LOW, HIGH, OUTPUT };
class __FlashStringHelper;

const uint16_t HARDWARE_RANDOM = 0x4321;

#if defined(ARDUINO_ARCH_ESP32)
inline uint32_t esp_random() { return HARDWARE_RANDOM; }
#elif defined(ARDUINO_ARCH_ESP8266)
#define RANDOM_REG32 HARDWARE_RANDOM
#elif defined(ARDUINO_ARCH_RP2040) && !defined(ARDUINO_ARCH_MBED)
struct RP2040 {
    uint32_t hwrand32() { return HARDWARE_RANDOM; }
};
inline RP2040 rp2040;
#elif defined(ARDUINO_ARCH_MBED) || defined(ARDUINO_ARCH_SAMD) || defined(ARDUINO_ARCH_RENESAS)
inline long random(long) { return 0; }
#else
#define SERIAL_RX_BUFFER_SIZE 64
#define MACSTACK_BOOT_ID 7
#endif

inline int driver_level;

uint32_t micros();
inline uint32_t millis() { return micros() / 1000; }
extern "C" void yield();
inline void pinMode(int, int) {}
inline void digitalWrite(int, int level) { driver_level = level; }

class Stream {
public:
    virtual int available() = 0;
    virtual int read() = 0;
    virtual void write(uint8_t byte) = 0;
    virtual void flush() = 0;
};
