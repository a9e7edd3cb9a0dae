/* How a guest program reaches the host: it hands its words to init, which alone owns the link. */
#ifndef IOMMULAB_REQUEST_H
#define IOMMULAB_REQUEST_H

#include <stdbool.h>
#include <stdint.h>

#define REQUEST_FIFO "/run/lab/requests"
#define REPLY_FIFO_FORMAT "/run/lab/reply.%d"

/* The longest message in either direction: the size of the control device's buffer. */
#define MAX_MESSAGE 0x8000

/* At most PIPE_BUF bytes, so that requests of several programs cannot interleave. */
struct request {
	int32_t thread;
	uint32_t length;
	char words[4000]; /* each ends with a NUL */
};

/* Sends a NULL-terminated list of words. Sets *answer to a new string: the result, or why the host refused. */
bool lab_request(const char *const *words, char **answer);

#endif
