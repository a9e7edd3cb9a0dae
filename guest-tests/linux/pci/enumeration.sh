# @test Linux finds every PCI device where describe says, and places all its BARs
# @needs pci
# @when once
for id in $(lab devices); do
	bdf=$(lab get "$id" bdf 2>/dev/null) || continue
	sysfs=$(lab get "$id" sysfs)
	# The folders above a device are its bridges, each named by its address.
	found=$(readlink "$sysfs" | tr / '\n' | sed -n 's/^[0-9a-f]\{4\}:..:\(..\..\)$/"\1"/p' | tr '\n' ,)
	check_equal "the path to $id at $bdf" "[${found%,}]" "$(lab get "$id" path)"
	while read -r start end flags; do
		# IORESOURCE_MEM without IORESOURCE_UNSET, or no such resource.
		[ $((flags & 0x200)) = 0 ] || [ $((start)) != 0 -a $((flags & 0x20000000)) = 0 ] || fail "$id has a BAR with no place"
	done <"$sysfs/resource"
done
