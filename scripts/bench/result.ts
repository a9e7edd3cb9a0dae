/** Turns samples into the lines of the table. */
import { MiB } from '../../devices/core/bits.js';
import type { Cost, Pair, Round } from './measure.js';
import type { ScaleRow, ShareRow, SpeedRow } from './row.js';

/** A resident size moves by this much for no reason of the row's, so less counts as this. */
const MEMORY_RESOLUTION = MiB;

export interface Result {
  readonly name: string;
  readonly work: string;
  readonly beside: string;
  /** The medians of the two sides, with their units. */
  readonly ours: string;
  readonly peer: string;
  /** What the figure is: ours over the peer's in time, rate or memory, or a share in per cent. */
  readonly measure: 'time' | 'rate' | 'memory' | '%';
  readonly median: number;
  /** The first and third quartiles. */
  readonly spread: readonly [number, number];
  readonly target?: number;
  readonly holds: boolean;
}

function quantile(values: readonly number[], fraction: number): number {
  const sorted = values.toSorted((a, b) => a - b);
  const at = (sorted.length - 1) * fraction;
  const [below, above] = [sorted[Math.floor(at)], sorted[Math.ceil(at)]];
  return below + (above - below) * (at % 1);
}

function judge(
  measure: Result['measure'],
  samples: readonly number[],
  target: number | undefined,
): Pick<Result, 'measure' | 'median' | 'spread' | 'target' | 'holds'> {
  const median = quantile(samples, 0.5);
  const spread = [quantile(samples, 0.25), quantile(samples, 0.75)] as const;
  const holds = target === undefined || (measure === 'rate' ? median >= target : median <= target);
  return { measure, median, spread, target, holds };
}

const digits = (value: number): string => String(Number(value.toPrecision(3)));

function duration(samples: readonly number[]): string {
  const seconds = quantile(samples, 0.5);
  const step = Math.min(3, Math.max(0, -Math.floor(Math.log10(seconds) / 3)));
  return `${digits(seconds * 1000 ** step)} ${['s', 'ms', 'µs', 'ns'][step]}`;
}

const amount = (samples: readonly number[]): string => `${digits(quantile(samples, 0.5) / MiB)} MiB`;

function speedResult({ name, work, peer, unit, target }: SpeedRow, pairs: readonly Pair[]): Result {
  const isRate = target !== undefined && 'rate' in target;
  const ratios = pairs.map((pair) => (isRate ? pair.peer / pair.ours : pair.ours / pair.peer));
  return {
    name,
    work,
    beside: peer,
    ours: `${duration(pairs.map((pair) => pair.ours))}/${unit}`,
    peer: duration(pairs.map((pair) => pair.peer)),
    ...(isRate ? judge('rate', ratios, target.rate) : judge('time', ratios, target?.time)),
  };
}

export function speedResults(row: SpeedRow, rounds: readonly Round[]): Result[] {
  const [wall, processor] = [rounds.map((round) => round.wall), rounds.map((round) => round.processor)];
  const inProcessorTime = { ...row, work: 'the same, in processor time' };
  return [speedResult(row, wall), ...(row.processorTime ? [speedResult(inProcessorTime, processor)] : [])];
}

export const tenthOf = (row: ScaleRow): number => Math.round(row.size / 10);

export function scaleResults(row: ScaleRow, tenth: readonly Cost[], all: readonly Cost[]): Result[] {
  const line = (measure: 'time' | 'memory', pick: (cost: Cost) => number, show: typeof amount): Result => ({
    name: row.name,
    work: row.work,
    beside: 'a tenth of it',
    ours: show(all.map(pick)),
    peer: show(tenth.map(pick)),
    ...judge(
      measure,
      all.map((cost, round) => pick(cost) / pick(tenth[round])),
      row.size / tenthOf(row),
    ),
  });
  return [
    line('time', (cost) => cost.seconds, duration),
    line('memory', (cost) => Math.max(cost.bytes, MEMORY_RESOLUTION), amount),
  ];
}

export function shareResult({ name, work, of, under }: ShareRow, samples: readonly number[]): Result {
  const percentages = samples.map((sample) => 100 * sample);
  return { name, work, beside: of, ours: '', peer: '', ...judge('%', percentages, 100 * under) };
}

/** A result's figures as cells: ours, peer, median, spread, target, verdict. */
export function cells({ ours, peer, measure, median, spread, target, holds }: Result): string[] {
  return [
    ours,
    peer,
    measure === '%' ? `${digits(median)}%` : `${digits(median)}× ${measure}`,
    spread.map(digits).join('–'),
    ...(target === undefined
      ? ['none', '']
      : [
          `${measure === 'rate' ? '≥' : '≤'} ${digits(target)}${measure === '%' ? '%' : ''}`,
          holds ? 'holds' : 'MISSED',
        ]),
  ];
}
