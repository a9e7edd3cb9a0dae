/** The part of a stack that a driver's author wants to read: without the accessors above it and the entry code below. */
import { formatFrame, type Frame } from '../../../devices/core/frame.js';

/** Where `writel`, `WRITE_ONCE`, atomics, `memset` and cache maintenance are. */
const ACCESSOR_FILE = /^(include|lib|arch\/\w+\/(include|lib|mm\/(cache|dma-mapping)[^/]*))(\/|$)/;
/** The same by name, for a kernel without debug information. */
const ACCESSOR =
  /^_*(pi_+)?(mem(set|cpy|move)|mmio(set|cpy)|clear_pages?|io(write|read)\d+|(raw_)?write[bwlq])(?![a-z])/;
/** From here outward a stack only tells how the kernel was entered. */
const ENTRY =
  /^(__(arm64|x64|ia32|se)_sys_|(x64|ia32)_sys_call|do_syscall_|_*invoke_syscall|(do_)?el[01][th]?_|entry_SYSCALL|ret_(from|fast)_|asm_|kthread$|kernel_init|do_one_initcall|process_one_work|worker_thread|irq_thread|_*handle_irq_event|handle_softirqs|__do_softirq)/;

export function readableStack(stack: readonly Frame[]): Frame[] {
  // A bare address tells nothing, and neither do the further levels of a walk through a page table.
  const repeats = (depth: number): boolean => formatFrame(stack[depth]) === formatFrame(stack[depth - 1]);
  const named = stack.filter((frame, depth) => depth === 0 || !(frame.function.startsWith('0x') || repeats(depth)));
  const own = named.findIndex((frame) => !ACCESSOR_FILE.test(frame.file ?? '') && !ACCESSOR.test(frame.function));
  const inner = named.slice(Math.max(own, 0));
  const entry = inner.findIndex((frame, depth) => depth > 0 && ENTRY.test(frame.function));
  return entry < 0 ? inner : inner.slice(0, entry);
}
