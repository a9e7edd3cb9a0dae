#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include "link.h"

#include <err.h>
#include <errno.h>
#include <fcntl.h>
#include <linux/serial.h>
#include <stdint.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <termios.h>
#include <unistd.h>

#include "lib/request.h"

struct control_device {
	uint32_t id, version, checkpoint, send, reply;
	uint8_t reserved[0x8000 - 20];
	uint64_t buffer[MAX_MESSAGE / 8];
};

static volatile struct control_device *device;
static int serial = -1;
static uint64_t message[MAX_MESSAGE / 8 + 1];

void poll_serial_port(const char *path)
{
#ifdef __x86_64__
	struct serial_struct port;
	int fd = open(path, O_RDWR | O_NOCTTY);

	if (!ioctl(fd, TIOCGSERIAL, &port)) {
		port.irq = 0;
		ioctl(fd, TIOCSSERIAL, &port);
	}
	close(fd);
#else
	(void)path;
#endif
}

void link_open(unsigned long long base, const char *serial_port)
{
	int memory = base ? open("/dev/mem", O_RDWR | O_SYNC | O_CLOEXEC) : -1;

	device = mmap(NULL, sizeof(*device), PROT_READ | PROT_WRITE, MAP_SHARED, memory, base);
	if (device != MAP_FAILED)
		return;

	struct termios mode;

	poll_serial_port(serial_port);
	serial = open(serial_port, O_RDWR | O_NOCTTY | O_CLOEXEC);
	if (serial < 0 || tcgetattr(serial, &mode))
		err(1, "the kernel offers neither /dev/mem (CONFIG_DEVMEM) nor %s", serial_port);
	cfmakeraw(&mode);
	cfsetspeed(&mode, B115200);
	tcsetattr(serial, TCSANOW, &mode);
}

static uint32_t exchange_by_device(uint32_t length)
{
	for (uint32_t i = 0; i * 8 < length; i++)
		device->buffer[i] = message[i];
	device->send = length;
	length = device->reply;
	/* All ones: nothing answers at that address. */
	if (length > MAX_MESSAGE)
		errx(1, "the control device is gone");
	for (uint32_t i = 0; i * 8 < length; i++)
		message[i] = device->buffer[i];
	return length;
}

static void transfer(bool sending, void *bytes, size_t length)
{
	for (char *next = bytes; length;) {
		ssize_t count = TEMP_FAILURE_RETRY(sending ? write(serial, next, length) : read(serial, next, length));

		if (count <= 0)
			err(1, "the serial link is broken");
		next += count;
		length -= count;
	}
}

static uint32_t exchange_by_serial_port(uint32_t length)
{
	transfer(true, &length, sizeof(length));
	transfer(true, message, length);
	transfer(false, &length, sizeof(length));
	if (length > MAX_MESSAGE)
		errx(1, "the serial link is out of step");
	transfer(false, message, length);
	return length;
}

struct reply link_call(const char *verb, const void *payload, size_t length)
{
	char *bytes = (char *)message;
	char *end = mempcpy(stpcpy(bytes, verb) + 1, payload, length);

	length = serial < 0 ? exchange_by_device(end - bytes) : exchange_by_serial_port(end - bytes);
	bytes[length] = '\0';
	return (struct reply){ bytes, length };
}
