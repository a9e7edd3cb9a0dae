# @test lspci decodes every function without complaint
# @needs pci
# @when once
# @programs pciutils:lspci
# @modules pci-pf-stub?
decoded=/tmp/lspci.txt
. pci.sh
if has_device pci-pf; then enable_vfs pci-pf 2 || true; fi

lspci -Dvvv >$decoded 2>$decoded.errors
grep -v libkmod $decoded.errors >&2 && fail "lspci has written to standard error"
check_equal "the number of functions" "$(grep -c '^[0-9a-f]\{4\}:' $decoded)" "$(ls /sys/bus/pci/devices | wc -l)"
! grep -iE '!!!|<\?>|\?\?\?|<chain|<unreadable|<access denied|invalid |unknown|<unassigned|<ignored|downgraded|overdriven' $decoded |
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
shows root-port 'Root Port (Slot+)' 'Power Management version 3' 'Advanced Error Reporting' 'Speed 2.5GT/s, Width x1'
shows switch 'Upstream Port'
shows switch-port 'Downstream Port (Slot+)'
shows pci-bridge 'PCI-Express to PCI/PCI-X Bridge'
shows dma-engine 'MSI-X:' 'FLReset+' 'Advanced Error Reporting'
if has_device pci-pf; then
	for name in SR-IOV ARI ATS PRI PASID; do
		check grep -qF "($name)" $decoded
	done
	check grep -q 'Access Control Services' $decoded
fi
