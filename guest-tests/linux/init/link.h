/* Init's link to the host, on which every message gets one reply. docs/linux.md describes it. */
#ifndef IOMMULAB_LINK_H
#define IOMMULAB_LINK_H

#include <stddef.h>

struct reply {
	const char *bytes; /* followed by a NUL, and valid until the next call */
	size_t length;
};

/* Opens the control device at the physical address `base`, or the serial port if that is 0 or there is no /dev/mem. */
void link_open(unsigned long long base, const char *serial_port);
struct reply link_call(const char *verb, const void *payload, size_t length);

/* Makes the 8250 driver poll a port that nobody has open, since interrupt remapping cuts off QEMU's IOAPIC. */
void poll_serial_port(const char *path);

#endif
