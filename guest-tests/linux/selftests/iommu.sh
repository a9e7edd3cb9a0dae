# @test selftests/iommu
# @when named
# @cpu arm64 amd64
# @modules iommufd
# @timeout 600
# @allow : -12( parent: \w+\))?$
#
# Runs before each case of the kernel's tools/testing/selftests/iommu. Some make allocations fail, and the kernel then
# logs -ENOMEM, which is -12.
[ -e /sys/bus/iommufd_mock ] || skip "the kernel lacks iommufd's mock driver (CONFIG_IOMMUFD_TEST)"

. selftests.sh
# The largest buffer of the dirty tracking cases.
reserve_huge_pages $((128 * 1024))
