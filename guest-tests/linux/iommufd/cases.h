/* For a file with several tests: RUN_CASE(argv[1], CASE(one), CASE(two)) calls test_one() or test_two(). */
#ifndef IOMMULAB_CASES_H
#define IOMMULAB_CASES_H

#include <string.h>

#include "lib/lab.h"

struct test_case {
	const char *argument;
	void (*run)(void);
};

#define CASE(name) { #name, test_##name }
#define RUN_CASE(argument, ...) run_case(argument, (const struct test_case[]){ __VA_ARGS__, { NULL } })

static inline void run_case(const char *argument, const struct test_case *cases)
{
	for (; cases->argument; cases++)
		if (argument && !strcmp(argument, cases->argument))
			return cases->run();
	fail("there is no test for the argument %s", argument ?: "that is missing");
}

#endif
