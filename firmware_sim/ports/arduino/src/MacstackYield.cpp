/* On these cores delay() calls yield(), which is empty. Elsewhere delay() does not call it, or it
 * has work of its own to do.
 *
 * This one is weak, and in a file apart, so that a sketch's or another library's takes its place.
 */
#include <Arduino.h>

#include "MacstackYield.h"

MacstackServed *MacstackServed::latest;

#if defined(ARDUINO_ARCH_AVR) || defined(ARDUINO_ARCH_SAM) || defined(ARDUINO_ARCH_SAMD)
extern "C" __attribute__((weak)) void yield(void)
{
    if (MacstackServed::latest)
        MacstackServed::latest->serve();
}
#endif
