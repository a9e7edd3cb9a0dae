/* Non-blocking UNIX stream sockets that carry descriptors. */
#include "addon.h"
#include <string.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/un.h>
#include <time.h>

#define STREAM (SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC)
/* The most that Linux passes in one message. */
#define MAX_FDS 253

typedef union {
  struct cmsghdr header;
  char space[CMSG_SPACE(MAX_FDS * sizeof(int))];
} Control;

static napi_value open_socket(napi_env env, napi_value path, bool listening) {
  struct sockaddr_un address = {.sun_family = AF_UNIX};
  size_t length = 0;
  if (napi_get_value_string_utf8(env, path, NULL, 0, &length) != napi_ok) return number(env, -EINVAL);
  if (length >= sizeof address.sun_path) return number(env, -ENAMETOOLONG);
  napi_get_value_string_utf8(env, path, address.sun_path, sizeof address.sun_path, NULL);
  int fd = socket(AF_UNIX, STREAM, 0);
  if (fd < 0) return outcome(env, fd);
  /* The file that bind creates takes the socket's mode, so it is private from its first moment. */
  bool failed = listening ? fchmod(fd, 0600) || bind(fd, (void *)&address, sizeof address) || listen(fd, 128)
                          : connect(fd, (void *)&address, sizeof address);
  if (!failed) return number(env, fd);
  int error = errno;
  close(fd);
  return number(env, -error);
}

FUNCTION(listen_socket) { return open_socket(env, argv[0], true); }

FUNCTION(connect_socket) { return open_socket(env, argv[0], false); }

FUNCTION(accept_socket) {
  return outcome(env, accept4(integer(env, argv[0]), NULL, NULL, SOCK_NONBLOCK | SOCK_CLOEXEC));
}

static void append(napi_env env, napi_value array, int value) {
  uint32_t length = 0;
  napi_get_array_length(env, array, &length);
  napi_set_element(env, array, length, number(env, value));
}

/* Both ends block, since one is for a peer that expects that; send and receive never wait anyway. */
FUNCTION(socket_pair) {
  int fds[2];
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, fds)) return outcome(env, -1);
  append(env, argv[0], fds[0]);
  append(env, argv[0], fds[1]);
  return number(env, 0);
}

static int64_t microseconds(void) {
  struct timespec now;
  clock_gettime(CLOCK_MONOTONIC, &now);
  return now.tv_sec * 1000000LL + now.tv_nsec / 1000;
}

FUNCTION(receive_bytes) {
  struct iovec data;
  Control control;
  if (!slice(env, argv + 1, &data)) return number(env, -EINVAL);
  int fd = integer(env, argv[0]);
  int64_t spin = integer(env, argv[5]), deadline = spin > 0 ? microseconds() + spin : 0;
  struct msghdr message = {
      .msg_iov = &data, .msg_iovlen = 1, .msg_control = &control, .msg_controllen = sizeof control};
  ssize_t count;
  while ((count = recvmsg(fd, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC)) < 0) {
    if (errno != EINTR && errno != EAGAIN) return outcome(env, count);
    if (!deadline || microseconds() >= deadline) return number(env, -EAGAIN);
  }
  for (struct cmsghdr *header = CMSG_FIRSTHDR(&message); header; header = CMSG_NXTHDR(&message, header)) {
    if (header->cmsg_level != SOL_SOCKET || header->cmsg_type != SCM_RIGHTS) continue;
    const int *fds = (const int *)CMSG_DATA(header);
    for (size_t i = 0; i < (header->cmsg_len - CMSG_LEN(0)) / sizeof(int); i++) append(env, argv[4], fds[i]);
  }
  return number(env, message.msg_flags & MSG_CTRUNC ? -EMFILE : count);
}

FUNCTION(send_bytes) {
  struct iovec data;
  Control control;
  uint32_t fd_count = 0;
  napi_get_array_length(env, argv[4], &fd_count);
  if (!slice(env, argv + 1, &data) || fd_count > MAX_FDS) return number(env, -EINVAL);
  struct msghdr message = {.msg_iov = &data, .msg_iovlen = 1};
  if (fd_count) {
    memset(&control, 0, sizeof control);
    control.header.cmsg_level = SOL_SOCKET;
    control.header.cmsg_type = SCM_RIGHTS;
    control.header.cmsg_len = CMSG_LEN(fd_count * sizeof(int));
    for (uint32_t i = 0; i < fd_count; i++) {
      napi_value element;
      napi_get_element(env, argv[4], i, &element);
      int fd = integer(env, element);
      memcpy(control.space + CMSG_LEN(i * sizeof fd), &fd, sizeof fd);
    }
    message.msg_control = &control;
    message.msg_controllen = CMSG_SPACE(fd_count * sizeof(int));
  }
  return outcome(env, sendmsg(integer(env, argv[0]), &message, MSG_DONTWAIT | MSG_NOSIGNAL));
}

void export_sockets(napi_env env, napi_value exports) {
  export_function(env, exports, "listen", listen_socket);
  export_function(env, exports, "connect", connect_socket);
  export_function(env, exports, "accept", accept_socket);
  export_function(env, exports, "socketPair", socket_pair);
  export_function(env, exports, "receive", receive_bytes);
  export_function(env, exports, "send", send_bytes);
}
