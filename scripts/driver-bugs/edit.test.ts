import { expect, it } from 'vitest';
import { applyEdits } from './edit.js';

const SOURCE = `#define LIMIT\t(1 << 17)
static void unmap(int page);

static void
unmap(int page)
{
\tif (page)
\t\tflush(page, true);
\telse
\t\tflush(0,
\t\t      true);
}

void other(void)
{
\tflush(17, true);
}
`;

it('changes the nth occurrence within the named function or macro alone', () => {
  expect(applyEdits(SOURCE, 'LIMIT', [{ op: 'swap', old: '17', new: '13', nth: 1 }])).toBe(SOURCE.replace('17', '13'));
  expect(applyEdits(SOURCE, 'other', [{ op: 'swap', old: 'true', new: 'false', nth: 1 }])).toContain(
    'flush(17, false)',
  );
  expect(applyEdits(SOURCE, 'unmap', [{ op: 'drop-call', name: 'flush', nth: 2 }])).toContain(
    '\t\tflush(page, true);\n\telse\ndo { if (0) flush(0,\n\t\t      true); } while (0);\n}',
  );
});

it('refuses an edit that finds nothing to change', () => {
  expect(() => applyEdits(SOURCE, 'unmap', [{ op: 'drop-call', name: 'flush', nth: 3 }])).toThrow('no occurrence 3');
  expect(() => applyEdits(SOURCE, 'map', [])).toThrow('no function or macro map');
});
