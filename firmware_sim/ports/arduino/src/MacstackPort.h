/* The core's port, on a Stream. Macstack.h includes this. */

/* An AVR's flush() waits for the last bit. That of some other cores does not. */
#ifdef __AVR__
#define MACSTACK_TIMES_BYTES 0
#else
#define MACSTACK_TIMES_BYTES 1
#endif

struct Line {
    Line(Stream &stream, int driverPin) : stream(stream), driverPin(driverPin) {}

    Stream &stream;
    int driverPin;       /* or -1 */
    bool isLate = false; /* so the core's answers must not go out */
    bool hasSent = false;
#if MACSTACK_TIMES_BYTES
    uint32_t baud = 0;           /* 0 while it is unknown */
    uint32_t sendingSinceUs = 0; /* with no pause */
    uint32_t bytesSince = 0;
#endif
};

/* That of the station which is calling the core. */
inline Line *&activeLine()
{
    static Line *line;
    return line;
}

#if MACSTACK_TIMES_BYTES

inline bool isSending(const Line &line)
{
    if (!line.baud || !line.bytesSince)
        return false;

    uint64_t bits = (10 * line.bytesSince) + 1; /* A UART can take a bit's time to begin. */
    return (uint64_t)(micros() - line.sendingSinceUs) * line.baud < bits * 1000000;
}

inline void countByte(Line &line)
{
    if (!isSending(line)) {
        line.sendingSinceUs = micros();
        line.bytesSince = 0;
    }
    line.bytesSince++;
}

#endif

inline int macstack_port_get(void)
{
    return activeLine()->stream.read();
}

inline void macstack_port_begin(uint16_t guard_us)
{
    Line &line = *activeLine();
    uint32_t start = micros();

    if (line.isLate)
        return;
    line.hasSent = true;
    while (guard_us > 0 && micros() - start < guard_us) {}
    if (line.driverPin >= 0)
        digitalWrite(line.driverPin, HIGH);
}

inline void macstack_port_put(uint8_t byte)
{
    Line &line = *activeLine();

    if (line.isLate)
        return;
    line.stream.write(byte);
#if MACSTACK_TIMES_BYTES
    countByte(line);
#endif
}

inline void macstack_port_end(void)
{
    Line &line = *activeLine();

    line.stream.flush();
#if MACSTACK_TIMES_BYTES
    while (isSending(line)) {}
    line.bytesSince = 0;
#endif
    if (line.driverPin >= 0)
        digitalWrite(line.driverPin, LOW);
}

inline uint32_t macstack_port_micros(void)
{
    return micros();
}
