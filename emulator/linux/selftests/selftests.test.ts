import { describe, expect, test } from 'vitest';
import { createMachine } from '../../machine/create.js';
import { selectGuestTests } from '../image/guest-test.js';
import { firstComplaint, listedCases } from './harness.js';
import { parseKtap } from './ktap.js';
import { partOf } from './parts.js';
import { withSelftestsLast } from './selftests.js';

describe('KTAP', () => {
  test('gives each result its parts and the lines before it', () => {
    const [suite, ...others] = parseKtap(
      [
        'KTAP version 1',
        '1..1',
        '    # Subtest: tables',
        '    1..3',
        '    ok 1 maps',
        '        ok 1 small',
        '    # unmaps: EXPECTATION FAILED at drivers/iommu/tables.c:12',
        '        not ok 2 large',
        '    not ok 2 unmaps',
        '    ok 3 splits # SKIP no blocks',
        'not ok 1 tables',
      ].join('\n'),
    );
    expect(others).toEqual([]);
    expect(suite).toMatchObject({ name: 'tables', status: 'failed' });
    expect(suite.parts).toMatchObject([
      { name: 'maps', status: 'passed', lines: [], parts: [] },
      { name: 'unmaps', status: 'failed', parts: [{ name: 'small' }, { name: 'large', status: 'failed' }] },
      { name: 'splits', status: 'skipped', remark: 'no blocks', lines: [] },
    ]);
    expect(suite.parts[1].lines).toHaveLength(3);
  });

  test.each([
    ['ok 1 - a', 'passed'],
    ['ok 1 a #  a remark', 'passed'],
    ['ok 1 a # XFAIL unknown', 'passed'],
    ['ok 1 a # XPASS unknown', 'passed'],
    ['not ok 1 a # skip', 'skipped'],
    ['not ok 1 a # TODO later', 'skipped'],
    ['ok 1 a # TIMEOUT 30 seconds', 'failed'],
    ['not ok 1 a # exit=1\r', 'failed'],
  ])('reads %j as %s', (line, status) => {
    expect(parseKtap(`${line}\n`)).toMatchObject([{ name: 'a', status }]);
  });

  test('takes no diagnostic for a result', () => {
    expect(parseKtap('# ok 1 a\nit is not ok 2 b\n1..0 # SKIP all')).toEqual([]);
  });
});

describe('the harness', () => {
  const row = (...[fixture, variant, name]: string[]) => `${fixture.padEnd(20)} ${variant.padEnd(25)} ${name}`;

  test('lists each test with each variant, however long the names are', () => {
    const [fixture, variant] = ['f'.repeat(27), 'v'.repeat(31)];
    const table = [
      'Created 1 VF',
      row('# FIXTURE', 'VARIANT', 'TEST'),
      row('global', '', ''),
      '-'.repeat(80),
      row('plain', '', 'one'),
      row('', '', 'two'),
      '-'.repeat(80),
      row(fixture, variant, 'only'),
      row('', 'short', ''),
    ];
    const cases = ['plain.one', 'plain.two', `${fixture}.${variant}.only`, `${fixture}.short.only`];
    expect(listedCases(table.join('\n'))).toEqual(cases);
    expect(listedCases(table.join('\n').trimEnd())).toEqual(cases);
    expect(listedCases('No driver found')).toBeUndefined();
  });

  test('blames the failed check, or else the way the case ended', () => {
    const [start, end] = ['#  RUN           a.b ...', '#          FAIL  a.b'];
    const ending = '# b: Test terminated by assertion';
    expect(firstComplaint([start, '# a.c:7:b:Expected 0', ending, end])).toBe('a.c:7:b:Expected 0');
    expect(firstComplaint([start, ending, end])).toBe('b: Test terminated by assertion');
  });
});

describe('--test', () => {
  const machine = createMachine('smmuv3').describe();
  const select = (...wanted: string[]) => withSelftestsLast(selectGuestTests({ wanted, thorough: true, machine }));
  const selftestsOf = (...wanted: string[]) => select(...wanted).flatMap(({ name }) => /^selftests.*/.exec(name) ?? []);

  test("takes the kernel's tests only by the start of their names", () => {
    expect(selftestsOf()).toEqual([]);
    expect(selftestsOf('iommu', 'vfio')).toEqual([]);
    expect(selftestsOf('selftests')).toEqual(['selftests/iommu', 'selftests/kunit', 'selftests/vfio']);
    expect(selftestsOf('selftests/vfio/', 'selftests/vfio/a')).toEqual(['selftests/vfio']);
    expect(() => select('selftests/vfi')).toThrow('Did you mean');
    expect(select('selftests/kunit', 'nvme').at(-1)!.name).toBe('selftests/kunit');
  });

  test('narrows a collection down to whole names of parts', () => {
    const [collection] = select('selftests/iommu/iommufd/ioas.mock');
    expect(partOf(collection, 'iommufd_fail_nth')).toBeUndefined();
    const program = partOf(collection, 'iommufd')!;
    expect(partOf(program, 'ioas.mock_limit.copy')).toBeUndefined();
    expect(partOf(program, 'ioas.mock.copy')!.wanted).toEqual(['selftests/iommu/iommufd/ioas.mock.copy']);
  });
});
