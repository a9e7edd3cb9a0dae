/* The system calls that Node lacks: descriptor passing, eventfd and mmap. */
#include "addon.h"

NAPI_MODULE_INIT() {
  export_sockets(env, exports);
  export_events(env, exports);
  export_memory(env, exports);
  return exports;
}
