/* Eventfds, futexes, and descriptors watched by Node's event loop. */
#include "addon.h"
#include <linux/futex.h>
#include <poll.h>
#include <sys/eventfd.h>
#include <sys/syscall.h>

/* Node's API headers leave libuv's out. These calls are part of its stable ABI, and its handles stay opaque. */
enum { UV_POLL = 8, UV_READABLE = 1, UV_WRITABLE = 2 };
size_t uv_handle_size(int type);
void *uv_handle_get_data(const void *handle);
void uv_handle_set_data(void *handle, void *data);
int uv_poll_init(struct uv_loop_s *loop, void *handle, int fd);
int uv_poll_start(void *handle, int events, void (*callback)(void *handle, int status, int events));
void uv_close(void *handle, void (*callback)(void *handle));

typedef struct {
  napi_env env;
  napi_ref callback;
  napi_async_context context;
  napi_async_cleanup_hook_handle cleanup;
  bool closing;
  void *handle;
} Watcher;

static void on_ready(void *handle, int status, int events) {
  Watcher *watcher = uv_handle_get_data(handle);
  napi_env env = watcher->env;
  napi_handle_scope scope;
  napi_value callback, error;
  napi_open_handle_scope(env, &scope);
  napi_get_reference_value(env, watcher->callback, &callback);
  /* After an error libuv stops watching. The owner learns the cause from its next read or write. */
  napi_value ready = number(env, status < 0 ? UV_READABLE | UV_WRITABLE : events);
  if (napi_make_callback(env, watcher->context, callback, callback, 1, &ready, NULL) == napi_pending_exception) {
    napi_get_and_clear_last_exception(env, &error);
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

static void on_closed(void *handle) {
  Watcher *watcher = uv_handle_get_data(handle);
  napi_delete_reference(watcher->env, watcher->callback);
  napi_async_destroy(watcher->env, watcher->context);
  napi_remove_async_cleanup_hook(watcher->cleanup);
  free(handle);
  free(watcher);
}

/* Also runs when a worker thread ends, whose loop must be left without handles. */
static void close_watcher(napi_async_cleanup_hook_handle hook __attribute__((unused)), void *data) {
  Watcher *watcher = data;
  if (!watcher->closing) uv_close(watcher->handle, on_closed);
  watcher->closing = true;
}

FUNCTION(watch) {
  struct uv_loop_s *loop;
  napi_value name, result;
  napi_get_uv_event_loop(env, &loop);
  Watcher *watcher = calloc(1, sizeof *watcher);
  void *handle = calloc(1, uv_handle_size(UV_POLL));
  int error = watcher && handle ? uv_poll_init(loop, handle, integer(env, argv[0])) : -ENOMEM;
  if (error) {
    free(handle);
    free(watcher);
    return number(env, error);
  }
  watcher->env = env;
  watcher->handle = handle;
  uv_handle_set_data(handle, watcher);
  napi_create_reference(env, argv[1], 1, &watcher->callback);
  napi_create_string_utf8(env, "iommulab:watch", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, argv[1], name, &watcher->context);
  napi_add_async_cleanup_hook(env, close_watcher, watcher, &watcher->cleanup);
  napi_create_external(env, watcher, NULL, NULL, &result);
  return result;
}

FUNCTION(watch_for) {
  Watcher *watcher;
  if (napi_get_value_external(env, argv[0], (void **)&watcher) != napi_ok) return number(env, -EINVAL);
  return number(env, uv_poll_start(watcher->handle, integer(env, argv[1]), on_ready));
}

FUNCTION(unwatch) {
  void *watcher;
  if (napi_get_value_external(env, argv[0], &watcher) == napi_ok) close_watcher(NULL, watcher);
  return NULL;
}

FUNCTION(poll_one) {
  struct pollfd request = {.fd = integer(env, argv[0]), .events = integer(env, argv[1])};
  int count;
  do count = poll(&request, 1, integer(env, argv[2]));
  while (count < 0 && errno == EINTR);
  return outcome(env, count < 0 ? count : request.revents);
}

FUNCTION(create_eventfd) { return outcome(env, eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)); }

/* O_NONBLOCK is shared with the peer, who may rely on a blocking read, so a full counter is found by asking. */
FUNCTION(signal_eventfd) {
  struct pollfd request = {.fd = integer(env, argv[0]), .events = POLLOUT};
  if (poll(&request, 1, 0) != 1 || !(request.revents & POLLOUT)) return number(env, -EAGAIN);
  return outcome(env, eventfd_write(request.fd, 1));
}

/* The peer may read it too, and a blocking read that came second would wait. Older kernels refuse RWF_NOWAIT. */
FUNCTION(take_eventfd) {
  struct pollfd request = {.fd = integer(env, argv[0]), .events = POLLIN};
  eventfd_t count;
  ssize_t result = preadv2(request.fd, &(struct iovec){&count, sizeof count}, 1, -1, RWF_NOWAIT);
  if (result < 0 && errno != EAGAIN && poll(&request, 1, 0) == 1) result = read(request.fd, &count, sizeof count);
  if (result != sizeof count) return number(env, 0);
  return number(env, count > INT32_MAX ? INT32_MAX : count);
}

FUNCTION(wake_futex) {
  struct iovec word;
  if (!slice(env, argv, &word) || word.iov_len != sizeof(uint32_t)) return number(env, -EFAULT);
  return outcome(env, syscall(SYS_futex, word.iov_base, FUTEX_WAKE, INT32_MAX, NULL, NULL, 0));
}

void export_events(napi_env env, napi_value exports) {
  export_function(env, exports, "watch", watch);
  export_function(env, exports, "watchFor", watch_for);
  export_function(env, exports, "unwatch", unwatch);
  export_function(env, exports, "poll", poll_one);
  export_function(env, exports, "eventfd", create_eventfd);
  export_function(env, exports, "signalEventfd", signal_eventfd);
  export_function(env, exports, "takeEventfd", take_eventfd);
  export_function(env, exports, "wakeFutex", wake_futex);
}
