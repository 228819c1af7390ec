/* Runs the sketch that the macro SKETCH names. Each line of standard input has bytes in hex, which
 * arrive 100 ms after those before them. What the sketch sends goes to standard output.
 *
 * Its flush() returns at once, as on the mbed cores. It fails if the driver goes off while a byte is
 * leaving, if yield() is not called for 10 ms, or if a small buffer has not been enlarged. */
#include <Arduino.h>

#include <cstring>

#ifndef HAS_DRIVER
#define HAS_DRIVER true
#endif

const uint32_t PAUSE_US = 100'000;
const uint32_t WATCHDOG_US = 10'000;
enum { LED_BUILTIN };

static uint32_t clock_us;
static uint32_t sendsUntilUs, yieldedAtUs;

void yield() { yieldedAtUs = clock_us; }

uint32_t micros()
{
    assert(clock_us >= sendsUntilUs || driver_level == HIGH || !HAS_DRIVER);
    assert(clock_us - yieldedAtUs < WATCHDOG_US);
    return clock_us += 20;
}

class ScriptedSerial : public Stream {
public:
#if defined(ARDUINO_ARCH_ESP32) || defined(ARDUINO_ARCH_ESP8266)
    void setRxBufferSize(size_t size) { bufferBytes = size; }
    size_t bufferBytes = 0;
#elif defined(ARDUINO_ARCH_RP2040) && !defined(ARDUINO_ARCH_MBED)
    void setFIFOSize(size_t size) { bufferBytes = size; }
    size_t bufferBytes = 31;
#else
    const size_t bufferBytes = 256;
#endif

    void begin(long) { assert(bufferBytes >= 256); }
    int available() override { return 0; }
    void flush() override {}

    void write(uint8_t byte) override
    {
        sendsUntilUs = (sendsUntilUs > clock_us ? sendsUntilUs : clock_us) + 86;
        putchar(byte);
    }

    int read() override
    {
        char digits[3] = {};

        if (clock_us < dueUs)
            return -1;
        if (fread(digits, 1, 1, stdin) == 0)
            exit(0);
        if (digits[0] == '\n') {
            dueUs += PAUSE_US;
            return -1;
        }
        digits[1] = (char)getchar();
        return (int)strtol(digits, nullptr, 16);
    }

private:
    uint32_t dueUs = PAUSE_US;
};

static ScriptedSerial Serial;

/* These are for the sketch. The library is in a namespace, where they are out of its reach. */
enum { A0 };
static int analogRead(int) { return 513; }
namespace macstack_core {
void analogRead();
}

#include SKETCH

int main()
{
    setup();
    for (;;) {
        loop();
        yield();
    }
}
