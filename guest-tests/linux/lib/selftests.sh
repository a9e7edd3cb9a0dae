# What the set-up scripts of the kernel's selftests share. Those run last in a boot, so they undo nothing.

# reserve_huge_pages KIB: at least so much memory in huge pages of the default size, if the kernel has such pages.
reserve_huge_pages() {
	local done=/run/lab/huge-pages-$1 count=/proc/sys/vm/nr_hugepages size wanted
	[ -e $count ] && [ ! -e "$done" ] || return 0
	size=$(awk '$1 == "Hugepagesize:" { print $2 }' /proc/meminfo)
	wanted=$((($1 + size - 1) / size))
	[ "$(cat $count)" -ge $wanted ] || echo $wanted >$count
	: >"$done"
}

# run_kunit MODULE PARAMETER...: loads KUnit anew with these parameters, then a module of tests, and prints the results.
run_kunit() {
	local module=$1 holder results
	shift
	for holder in /sys/module/kunit/holders/*; do
		[ ! -e "$holder" ] || rmmod "${holder##*/}"
	done
	rmmod kunit
	# Our time-out takes the place of KUnit's. A kernel ignores the parameters that it lacks.
	modprobe kunit enable=1 autorun=1 timeout=86400 "$@"
	[ ! -e /proc/sys/vm/stat_refresh ] || echo >/proc/sys/vm/stat_refresh
	modprobe "$module"
	for results in /sys/kernel/debug/kunit/*/results; do
		[ ! -e "$results" ] || cat "$results"
	done
}
