# @test lspci decodes every function without complaint
# @iommu smmuv3 vtd
# @programs pciutils:lspci
# @modules pci-pf-stub?
decoded=/tmp/lspci.txt
pf=$(lab devices dma-engine | head -n 1)
sysfs=${pf:+$(lab get "$pf" sysfs)}
if [ -e "$sysfs/sriov_numvfs" ] && [ -e /sys/bus/pci/drivers/pci-pf-stub ]; then
	bind_driver "$sysfs" pci-pf-stub
	lab defer "echo 0 >$sysfs/sriov_numvfs"
	echo 2 >"$sysfs/sriov_numvfs"
fi

lspci -Dvvv 2>&1 | grep -v libkmod >$decoded
check_equal "the number of functions" "$(grep -c '^[0-9a-f]\{4\}:' $decoded)" "$(ls /sys/bus/pci/devices | wc -l)"
! grep -iE '!!!|<\?>|\?\?\?|<chain|<unreadable|<access denied|invalid |unknown|<unassigned|<ignored|downgraded|overdriven|^lspci:|^pcilib:' $decoded |
	grep -v 'Invalidate Queue' || fail "lspci complains"

# shows TYPE TEXT...: the first device of that type, if there is one, has each of these.
shows() {
	local id text
	id=$(lab devices "$1" | head -n 1)
	[ -n "$id" ] && [ -n "$(lab get "$id" bdf 2>/dev/null)" ] || return 0
	shift
	sed -n "/^$(basename "$(lab get "$id" sysfs)") /,/^\$/p" $decoded >$decoded.one
	for text; do
		grep -qF "$text" $decoded.one || fail "lspci does not show '$text' for $id"
	done
}

shows edu 'MSI: Enable- Count=1/1 Maskable- 64bit+'
shows root-port 'Root Port (Slot+)' 'Power Management version 3' 'Advanced Error Reporting' 'Speed 8GT/s, Width x4'
shows switch 'Upstream Port'
shows switch-port 'Downstream Port (Slot+)'
shows pci-bridge 'PCI-Express to PCI/PCI-X Bridge'
shows dma-engine 'MSI-X:' 'FLReset+' 'Advanced Error Reporting'
