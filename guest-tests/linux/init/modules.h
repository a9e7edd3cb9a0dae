/* Tells the host where the kernel has put its modules' code, so that it can name addresses in them. */
#ifndef IOMMULAB_MODULES_H
#define IOMMULAB_MODULES_H

#include <stdbool.h>

/* Reports the modules that are new since the last call. Unless `now` is set, it looks 20 times a second at most. */
void report_modules(bool now);

#endif
