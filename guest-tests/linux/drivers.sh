# @test each IOMMU has its driver
if [ "$(lab get machine cpu)" = amd64 ]; then
	check_equal "the number of units in /sys/class/iommu" "$(ls /sys/class/iommu | wc -l)" "$(lab iommus | wc -l)"
	exit
fi
for id in $(lab iommus); do
	sysfs=$(lab get "$id" sysfs)
	within 10 test -e "$sysfs/driver" || fail "no driver has bound to $id: is it in the kernel, or in --modules?"
done
