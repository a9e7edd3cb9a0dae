/* What the addon's files share. Every function that can fail returns a negative errno; addon.ts has the signatures. */
#pragma once
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#define NAPI_VERSION 8
#include <errno.h>
#include <node_api.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/uio.h>
#include <unistd.h>

/* Defines a function for JavaScript, whose body sees `env` and up to six arguments in `argv`. */
#define FUNCTION(name)                                                                                                 \
  static napi_value name##_body(napi_env env, napi_value *argv);                                                       \
  static napi_value name(napi_env env, napi_callback_info info) {                                                      \
    size_t argc = 6;                                                                                                   \
    napi_value argv[6];                                                                                                \
    napi_get_cb_info(env, info, &argc, argv, NULL, NULL);                                                              \
    return name##_body(env, argv);                                                                                     \
  }                                                                                                                    \
  static napi_value name##_body(napi_env env, napi_value *argv __attribute__((unused)))

static inline int64_t integer(napi_env env, napi_value value) {
  int64_t result = -1;
  napi_get_value_int64(env, value, &result);
  return result;
}

static inline bool boolean(napi_env env, napi_value value) {
  bool result = false;
  napi_get_value_bool(env, value, &result);
  return result;
}

/* Reads the arguments `bytes, start, end`. */
static inline bool slice(napi_env env, napi_value *argv, struct iovec *result) {
  void *data;
  size_t length;
  int64_t start = integer(env, argv[1]), end = integer(env, argv[2]);
  if (napi_get_buffer_info(env, argv[0], &data, &length) != napi_ok) return false;
  if (start < 0 || end < start || (uint64_t)end > length) return false;
  *result = (struct iovec){(char *)data + start, end - start};
  return true;
}

static inline napi_value number(napi_env env, int64_t value) {
  napi_value result;
  napi_create_int64(env, value, &result);
  return result;
}

/* The result of a system call. */
static inline napi_value outcome(napi_env env, int64_t result) { return number(env, result < 0 ? -errno : result); }

static inline void export_function(napi_env env, napi_value exports, const char *name, napi_callback callback) {
  napi_value function;
  napi_create_function(env, name, NAPI_AUTO_LENGTH, callback, NULL, &function);
  napi_set_named_property(env, exports, name, function);
}

void export_sockets(napi_env env, napi_value exports);
void export_events(napi_env env, napi_value exports);
void export_memory(napi_env env, napi_value exports);
