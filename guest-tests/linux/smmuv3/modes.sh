# @test SMMU: a drive's DMA is strict, lazy or passed through, as its group says
# @iommu smmuv3
# @devices nvme
# @modules nvme
id=$(lab device nvme)
smmu=$(lab get "$id" iommu)
sysfs=$(lab get "$id" sysfs)
lab counter "$smmu" bypassed >/dev/null 2>&1 || skip "$smmu has no counters"

sum() {
	lab counters "$smmu" | awk -v names="^($1)\$" '$1 ~ names { sum += $2 } END { print sum + 0 }'
}
by_address='CMD_TLBI_NH_VA|CMD_TLBI_EL2_VA|CMD_TLBI_S2_IPA'
by_domain='CMD_TLBI_NH_ASID|CMD_TLBI_EL2_ASID|CMD_TLBI_S12_VMALL'
has_drive() {
	drive=$(ls "$sysfs"/nvme/nvme* | grep -m1 '^nvme.*n[0-9]*$') && [ -b "/dev/$drive" ]
}
has_flushed() {
	[ "$(sum "$by_domain")" -gt "$flushes" ]
}

wait_until has_drive
translated=$(sum 'stage1|stage2')
bypassed=$(sum bypassed)
unmaps=$(sum "$by_address")
dd if="/dev/$drive" of=/dev/null bs=64k count=16 iflag=direct

case $(cat "$sysfs/iommu_group/type") in
identity)
	check [ "$(sum bypassed)" -ge $((bypassed + 256)) ]
	check_equal 'translated accesses' "$(sum 'stage1|stage2')" "$translated"
	;;
DMA)
	check [ "$(sum 'stage1|stage2')" -ge $((translated + 256)) ]
	check [ "$(sum "$by_address")" -ge $((unmaps + 16)) ]
	;;
DMA-FQ)
	check [ "$(sum 'stage1|stage2')" -ge $((translated + 256)) ]
	# A request of several pages may go through dma_iova_unlink(), which flushes at once in any mode.
	unmaps=$(sum "$by_address")
	flushes=$(sum "$by_domain")
	dd if="/dev/$drive" of=/dev/null bs=4k count=16 iflag=direct
	check_equal 'invalidations by address' "$(sum "$by_address")" "$unmaps"
	wait_until has_flushed
	;;
*) fail "the group's type is unknown" ;;
esac
