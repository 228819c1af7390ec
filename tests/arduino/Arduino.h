/* As much of an Uno as the library needs. Each test program supplies the clock and the line. */
#pragma once
#include <cassert>
#include <cstdint>
#include <cstdio>
#include <cstdlib>
#include <deque>

#define SERIAL_RX_BUFFER_SIZE 64
#define F(text) text
#define MACSTACK_BOOT_ID 7
#define MACSTACK_ASSERT assert
enum { LOW, HIGH, OUTPUT };
class __FlashStringHelper;

inline int driver_level;

uint32_t micros();
inline uint32_t millis() { return micros() / 1000; }
inline void yield() {}
inline void pinMode(int, int) {}
inline void digitalWrite(int, int level) { driver_level = level; }

class Stream {
public:
    virtual int available() = 0;
    virtual int read() = 0;
    virtual void write(uint8_t byte) = 0;
    virtual void flush() = 0;
};
