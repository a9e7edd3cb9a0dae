# @test selftests/kunit
# @when named
# @modules kunit
# @timeout 600
# @allow ^ {4}
#
# Runs once, before the kernel's KUnit cases. They also log their results, indented.
[ -d /sys/kernel/debug/kunit ] || skip "the kernel's KUnit has no files in debugfs (CONFIG_KUNIT_DEBUGFS)"
[ -e /sys/module/kunit/refcnt ] || skip "the kernel cannot unload modules (CONFIG_MODULE_UNLOAD)"

# The generic page-table suites look for leaks in a count of pages that each CPU updates in batches. It is exact for them
# only if the batch starts empty, and no timer adds it in during a case. The timer that is running has a second left.
if [ -e /proc/sys/vm/stat_interval ]; then
	echo 86400 >/proc/sys/vm/stat_interval
	sleep 2
fi
