# @test selftests/vfio
# @when named
# @needs pci
# @devices dma-engine
# @modules iommufd vfio-pci vfio_iommu_type1
#
# Runs before each case of the kernel's tools/testing/selftests/vfio. The first run gives a PCI engine to VFIO.
. selftests.sh
chosen=/run/lab/vfio-selftests-device

if [ ! -e $chosen ]; then
	for id in $(lab devices dma-engine); do
		sysfs=$(lab get "$id" sysfs)
		case $sysfs in */pci/*) [ ! -e "$sysfs/iommu_group" ] || break ;; esac
		sysfs=
	done
	[ -n "$sysfs" ] || skip "the machine has no PCI dma-engine behind an IOMMU"
	unbind_driver "$sysfs"
	echo vfio-pci >"$sysfs/driver_override"
	echo "${sysfs##*/}" >/sys/bus/pci/drivers/vfio-pci/bind
	sriov=/sys/module/vfio_pci/parameters/enable_sriov
	[ ! -e $sriov ] || echo 1 >$sriov
	echo "${sysfs##*/}" >$chosen
fi
read -r VFIO_SELFTESTS_BDF <$chosen
export VFIO_SELFTESTS_BDF
reserve_huge_pages 2048
