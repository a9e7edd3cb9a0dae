# @test each IOMMU has its driver
[ -n "$(lab iommus)" ] || skip the machine has no IOMMU
case $(lab get "$(lab iommus | head -n 1)" type) in
smmuv3 | vtd)
	# CONFIG_IOMMUFD_TEST adds one of its own.
	check_equal "the number of IOMMUs in /sys/class/iommu" "$(ls /sys/class/iommu | grep -vc ^iommufd)" "$(lab iommus | wc -l)"
	;;
*)
	for id in $(lab iommus); do
		within 10 test -e "$(lab get "$id" sysfs)/driver" ||
			fail "no driver has bound to $id: is it in the kernel, or in --modules?"
	done
	;;
esac
