import type { AnyLayout } from '../../devices/core/layout.js';
import { TableReader, type Descriptor } from './descriptor.js';
import type { IommuContext } from './iommu.js';

/** A table reader into which external aborts can be injected. */
export class FallibleReader extends TableReader {
  /** @param prefix Only descriptors whose names start so are struck. */
  constructor(
    private readonly context: IommuContext,
    private readonly prefix = '',
  ) {
    super(context);
  }

  override read(name: string, layout: AnyLayout, address: number): Descriptor | undefined {
    const { injector, id } = this.context;
    const aborts = name.startsWith(this.prefix) && injector?.strikes('walk-abort', id);
    return aborts ? undefined : super.read(name, layout, address);
  }
}
