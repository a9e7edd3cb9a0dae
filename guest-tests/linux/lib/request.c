#define _GNU_SOURCE
#include "request.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

bool lab_request(const char *const *words, char **answer)
{
	struct request request = { .thread = gettid() };

	for (; *words; words++) {
		size_t size = strlen(*words) + 1;

		if (size > sizeof(request.words) - request.length) {
			*answer = strdup("the request is too long");
			return false;
		}
		memcpy(request.words + request.length, *words, size);
		request.length += size;
	}

	char path[64];
	char *reply = calloc(1, MAX_MESSAGE + 1);
	ssize_t length = -1;

	snprintf(path, sizeof(path), REPLY_FIFO_FORMAT, request.thread);
	mkfifo(path, 0600);
	int replies = open(path, O_RDWR | O_CLOEXEC);
	int requests = open(REQUEST_FIFO, O_WRONLY | O_CLOEXEC);

	if (replies >= 0 && TEMP_FAILURE_RETRY(write(requests, &request, sizeof(request))) == sizeof(request))
		length = TEMP_FAILURE_RETRY(read(replies, reply, MAX_MESSAGE));
	*answer = strdup(length > 0 ? reply + 1 : strerror(errno));
	bool accepted = reply[0] == '+';

	close(requests);
	close(replies);
	unlink(path);
	free(reply);
	return accepted;
}
