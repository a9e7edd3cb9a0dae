/** Which master is on which port of which larb. */
import * as z from 'zod';
import { InputError } from '../../devices/core/errors.js';
import { integer } from '../../devices/core/properties.js';
import { MAX_LARBS, PORTS } from './layouts/registers.js';

export const m4uMaster = z.strictObject({
  larb: integer(0, MAX_LARBS - 1)
    .optional()
    .describe('the index of its local arbiter; by default the first with room'),
  port: integer(0, PORTS - 1)
    .optional()
    .describe('its port there; by default the first free one'),
});

export type M4uMaster = z.output<typeof m4uMaster>;

export class Masters {
  private readonly owners = new Map<number, string>();

  constructor(
    private readonly m4uId: string,
    private readonly larbs: readonly number[],
  ) {}

  connect(id: string, wanted: M4uMaster): { streamId: number; larb: number; port: number } {
    if (wanted.larb !== undefined && !this.larbs.includes(wanted.larb)) {
      throw new InputError(`${this.m4uId} has no larb ${wanted.larb}, only ${this.larbs.join(', ')}`);
    }
    const ports = wanted.port === undefined ? Array.from({ length: PORTS }, (_, port) => port) : [wanted.port];
    for (const larb of wanted.larb === undefined ? this.larbs : [wanted.larb]) {
      const port = ports.find((each) => !this.owners.has(larb * PORTS + each));
      if (port === undefined) continue;
      this.owners.set(larb * PORTS + port, id);
      return { streamId: larb * PORTS + port, larb, port };
    }
    if (wanted.larb === undefined || wanted.port === undefined) {
      throw new InputError(`${this.m4uId} has no such port left for ${id}`);
    }
    const owner = this.owners.get(wanted.larb * PORTS + wanted.port);
    throw new InputError(`${id} and ${owner} are both on port ${wanted.port} of larb ${wanted.larb}`);
  }
}
