/* Runs the sketch that the macro SKETCH names. Each line of standard input has bytes in hex, which
 * arrive 100 ms after those before them. What the sketch sends goes to standard output. */
#include <Arduino.h>

#include <cstring>

const uint32_t PAUSE_US = 100'000;
enum { A0, LED_BUILTIN };

static uint32_t clock_us;

uint32_t micros() { return clock_us += 20; }
int analogRead(int) { return 513; }

class ScriptedSerial : public Stream {
public:
    void begin(long) {}
    int available() override { return 0; }
    void write(uint8_t byte) override { putchar(byte); }
    void flush() override {}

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

#include SKETCH

int main()
{
    setup();
    for (;;)
        loop();
}
