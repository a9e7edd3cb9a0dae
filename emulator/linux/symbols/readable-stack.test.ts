import { expect, test } from 'vitest';
import { treePath } from './object-file.js';
import { readableStack } from './readable-stack.js';

function readable(...frames: string[]) {
  const stack = frames.map((each) => each.split(' ')).map(([name, file]) => ({ function: name, file }));
  return readableStack(stack).map((frame) => frame.function);
}

test('accessors and entry code are left out, but not a header that lies between callers', () => {
  expect(
    readable(
      '__raw_writel arch/arm64/include/asm/io.h',
      'issue drivers/iommu/unit.c',
      'iommu_iotlb_sync include/linux/iommu.h',
      'iommu_unmap drivers/iommu/iommu.c',
      '__arm64_sys_ioctl fs/ioctl.c',
      'invoke_syscall arch/arm64/kernel/syscall.c',
    ),
  ).toEqual(['issue', 'iommu_iotlb_sync', 'iommu_unmap']);
});

test('without files they are known by name, and a stack is never left empty', () => {
  expect(readable('__pi_memset', '0x1234', 'clear_table', 'kthread', 'ret_from_fork')).toEqual(['clear_table']);
  expect(readable('write_ste', 'attach', 'attach')).toEqual(['write_ste', 'attach']);
  expect(readable('memset_orig')).toEqual(['memset_orig']);
});

test.each([
  ['/home/drivers/linux/build/../drivers/iommu/iommu.c', '/home/drivers/linux/', 'drivers/iommu/iommu.c'],
  ['/build/./arch/arm64/include/generated/asm/a.h', '/source/', 'arch/arm64/include/generated/asm/a.h'],
  ['/usr/src/linux-headers-6.12/include/linux/io.h', undefined, 'include/linux/io.h'],
  ['/cache/modules/arm64-12.partial/scratch/bus.c', '/source/', 'bus.c'],
  ['/cache/test-kernels/trixie/arm64/linux/build/../mm/slub.c', '/source/', 'mm/slub.c'],
  ['/home/me/module/main.c', '/source/', '/home/me/module/main.c'],
])('%s is given from the top of the tree', (path, top, expected) => {
  expect(treePath(path, top)).toBe(expected);
});
