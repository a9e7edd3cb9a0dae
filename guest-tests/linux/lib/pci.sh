# What shell tests of the PCI fabric share.

# has_device ID
has_device() {
	lab devices | grep -qx "$1"
}

# enable_vfs ID COUNT: until the test ends, with a stub driver on the PF and none on the VFs. False if the kernel cannot.
enable_vfs() {
	local sysfs
	sysfs=$(lab get "$1" sysfs)
	[ -e "$sysfs/sriov_numvfs" ] && [ -e /sys/bus/pci/drivers/pci-pf-stub ] || return 1
	bind_driver "$sysfs" pci-pf-stub
	lab defer "echo 0 >$sysfs/sriov_numvfs && echo 1 >$sysfs/sriov_drivers_autoprobe"
	echo 0 >"$sysfs/sriov_drivers_autoprobe"
	echo "$2" >"$sysfs/sriov_numvfs"
}
