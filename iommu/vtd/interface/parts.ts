/** What the parts of the programming interface share. */
import type { RegisterFile } from '../../../devices/core/register-file.js';
import type { IommuContext } from '../../common/iommu.js';
import type { RootPointer } from '../translation/translator.js';
import type { Environment } from '../translation/types.js';

export interface Parts extends Environment {
  readonly context: IommuContext;
  readonly file: RegisterFile;
  readonly root: RootPointer;
}
