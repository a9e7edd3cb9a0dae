/** Which lines of the kernel's IOMMU and VFIO drivers have run. See docs/coverage.md. */
export { Coverage } from './coverage.js';
export { formatLcov } from './lcov.js';
export { formatShares, type Share, sharesOf } from './summary.js';
