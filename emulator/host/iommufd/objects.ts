/** The numbered objects of one context, and who uses which. */
import { HostError } from '../errno.js';
import { IdPool } from '../id-pool.js';

/** Past this many objects in one context, the answer is ENOMEM. */
const MAX_OBJECTS = 2 ** 16;

export abstract class IommufdObject {
  /** From 1, the lowest that is free in its context. */
  readonly id: number;
  /** @internal The objects and drivers that stand on it. */
  users = 0;

  /** @internal */
  constructor(
    /** @internal */
    readonly table: ObjectTable,
  ) {
    this.id = table.add(this);
  }

  /** EBUSY while it is in use. */
  destroy(): void {
    this.checkAlive();
    if (this.users > 0) throw new HostError('EBUSY', `object ${this.id} is in use`);
    this.release();
    this.table.delete(this);
  }

  /** @internal ENOENT unless it, and each of the others, is still in this context. */
  checkAlive(...others: (IommufdObject | undefined)[]): void {
    for (const object of [this, ...others]) {
      if (object && this.table.find(object.id) !== object) {
        throw new HostError('ENOENT', `object ${object.id} was destroyed, or belongs to another context`);
      }
    }
  }

  /** @internal Lets go of what it holds. */
  protected abstract release(): void;
}

export class ObjectTable {
  closed = false;
  private readonly objects = new Map<number, IommufdObject>();
  private readonly ids = new IdPool('object IDs', 1, MAX_OBJECTS);

  get all(): IommufdObject[] {
    return [...this.objects.values()];
  }

  /** Call it before acquiring what a new object will hold. */
  checkRoom(): void {
    this.checkOpen();
    if (this.objects.size >= MAX_OBJECTS) throw new HostError('ENOMEM', `a context has at most ${MAX_OBJECTS} objects`);
  }

  checkOpen(): void {
    if (this.closed) throw new HostError('EBADF', 'the iommufd context is closed');
  }

  add(object: IommufdObject): number {
    this.checkRoom();
    const id = this.ids.allocate();
    this.objects.set(id, object);
    return id;
  }

  delete({ id }: IommufdObject): void {
    this.objects.delete(id);
    this.ids.free(id);
  }

  find(id: number): IommufdObject | undefined {
    return this.objects.get(id);
  }

  get<T extends IommufdObject>(id: number, kind: abstract new (...args: never[]) => T): T {
    const object = this.objects.get(id);
    if (object instanceof kind) return object;
    throw new HostError('ENOENT', `there is no object ${id} of the kind that this call needs`);
  }
}
