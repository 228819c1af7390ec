/* What poll() and yield() need of a station, whatever its settings. Macstack.h includes this. */
#ifndef MACSTACK_YIELD_H
#define MACSTACK_YIELD_H

class MacstackServed {
public:
    /* Does the network's work, and calls the handlers. Call it often. */
    void poll() { workUnlessBusy(true); }

    /* Does the work that cannot wait, and calls no handler. It is for a sketch's own yield(). */
    void serve() { workUnlessBusy(false); }

    static MacstackServed *latest; /* that has begun, or null */

protected:
    ~MacstackServed()
    {
        if (latest == this)
            latest = nullptr;
    }

    /* Without `isPoll` it returns at once, and calls no handler. */
    virtual void work(bool isPoll) = 0;

    void beginWork()
    {
        latest = this;
        mayWork = true;
    }

private:
    /* A handler may be reading a packet in the core's buffer. */
    void workUnlessBusy(bool isPoll)
    {
        if (!mayWork)
            return;
        mayWork = false;
        work(isPoll);
        mayWork = true;
    }

    bool mayWork = false;
};

#endif
