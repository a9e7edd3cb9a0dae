# @test VFs appear past function 7 and on a further bus, each with its own group and reset
# @needs pci
# @devices dma-engine
# @modules pci-pf-stub
. pci.sh
has_device pci-pf || skip "the machine has no device with the id pci-pf"
enable_vfs pci-pf 3 || skip "the kernel has no SR-IOV"
pf=$(lab get pci-pf sysfs)
bus=$(lab get pci-pf-port secondaryBus)
resets=$(lab counter pci-pf functionResets)

index=0
for expected in "$(printf %02x "$bus"):00.1" "$(printf %02x "$bus"):12.7" "$(printf %02x $((bus + 1))):05.5"; do
	name=$(link_name "$pf/virtfn$index")
	vf=/sys/bus/pci/devices/$name
	check_equal "the address of VF $index" "${name#*:}" "$expected"
	bind_driver "$vf" pci-pf-stub
	check_equal "the group of VF $index" "$(ls "$vf/iommu_group/devices")" "$name"
	echo 1 >"$vf/reset"
	index=$((index + 1))
done
check_equal "the number of resets" "$(lab counter pci-pf functionResets)" $((resets + 3))
check_equal "the number of VFs after their resets" "$(cat "$pf/sriov_numvfs")" 3
