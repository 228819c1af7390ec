/* The boot id, from the best source that the chip has. None touches a pin. Macstack.h includes this.
 */

inline uint16_t macstack_port_boot_id(void)
{
#if defined(MACSTACK_BOOT_ID)
    return MACSTACK_BOOT_ID;
#elif defined(__AVR__)
    /* An AVR has no random numbers, and its EEPROM is the sketch's. But RAM keeps its bits through
     * a reset, and some of them are random after a power cut. */
    static uint16_t boots __attribute__((section(".noinit")));

    boots++;
    return (uint16_t)macstack_crc32(0, (const uint8_t *)RAMSTART, RAMEND - RAMSTART);
#elif defined(ARDUINO_ARCH_ESP32)
    return (uint16_t)esp_random();
#elif defined(ARDUINO_ARCH_ESP8266)
    return (uint16_t)RANDOM_REG32;
#elif defined(ARDUINO_ARCH_RP2040) && !defined(ARDUINO_ARCH_MBED)
    return (uint16_t)rp2040.hwrand32();
#else
    /* As on an AVR, with a block of the heap, which no start-up code clears. random() has the
     * hardware's numbers on some chips, such as the Uno R4's. */
    const size_t size = 64;
    static uint8_t *block = (uint8_t *)malloc(size);
    uint16_t id = (uint16_t)((uint32_t)random(0x10000) + micros());

    if (!block)
        return id;
    __asm__("" : : "r"(block) : "memory"); /* The compiler must not assume what is in it. */
    id = (uint16_t)(id + macstack_crc32(0, block, size));
    block[0]++;
    block[1] = (uint8_t)id;
    return id;
#endif
}
