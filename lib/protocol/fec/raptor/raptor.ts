import { MbmsError } from "../../errors.js";
import { codeFor, MAX_DEGREE, writeLtColumns } from "./code.js";
import { Workspace } from "./kernel.js";
import { encodingSchedule, finish, type Schedule, solve } from "./schedule.js";

/** Symbols that are generated in one run of the kernel. */
const BATCH_SYMBOLS = 256;
/** Symbols beyond K that a decoder uses. Each roughly halves the chance of failure. */
export const MAX_SURPLUS_SYMBOLS = 256;
/** Bounds the workspace, which is about twice the block and never shrinks. */
export const MAX_BLOCK_OCTETS = 16 << 20;

/** The encoding symbols `esis` of a source block (RFC 5053 §5.4), end to end. */
export function raptorEncode(block: Uint8Array, symbolSize: number, esis: readonly number[]): Buffer {
  checkSize(block.length / symbolSize, symbolSize);
  return generate(finish(encodingSchedule(block.length / symbolSize)), block, symbolSize, esis);
}

/** The source block of `k` symbols, or nothing if the received symbols, by ESI, do not determine it. */
export function raptorDecode(
  k: number,
  symbolSize: number,
  received: ReadonlyMap<number, Uint8Array>,
): Buffer | undefined {
  checkSize(k, symbolSize);
  const code = codeFor(k);
  const used = [...received].slice(0, k + MAX_SURPLUS_SYMBOLS);
  if (used.some(([, symbol]) => symbol.length !== symbolSize)) {
    throw new MbmsError("FEC_SYMBOL_INVALID", `every symbol must have ${symbolSize} octets`);
  }
  const schedule = finish(
    solve(
      code,
      used.map(([esi]) => esi),
    ),
  );
  const sourceEsis = Array.from({ length: k }, (_, esi) => esi);
  return (
    schedule && generate(schedule, Buffer.concat(used.map(([, symbol]) => symbol)), symbolSize, sourceEsis)
  );
}

/** Runs a schedule on its known symbols, and returns the encoding symbols `esis`, end to end. */
export function generate(
  schedule: Schedule,
  known: Uint8Array,
  symbolSize: number,
  esis: readonly number[],
): Buffer {
  const { code, knownSymbols, slots } = schedule;
  const batch = Math.min(esis.length, BATCH_SYMBOLS);
  const words = Math.max(schedule.program.length, batch * (2 + MAX_DEGREE));
  const workspace = new Workspace(slots + batch, symbolSize, words);
  const { symbols, program } = workspace;
  symbols.set(known);
  program.set(schedule.program);
  workspace.run(schedule.program.length);

  const out = Buffer.allocUnsafe(esis.length * symbolSize);
  for (let first = 0; first < esis.length; first += batch) {
    const count = Math.min(batch, esis.length - first);
    let at = 0;
    for (let i = 0; i < count; i++) {
      const end = writeLtColumns(code, esis[first + i] ?? 0, program, at + 2, knownSymbols);
      program[at] = slots + i;
      program[at + 1] = end - at - 2;
      at = end;
    }
    workspace.run(at);
    symbols.copy(out, first * symbolSize, slots * symbolSize, (slots + count) * symbolSize);
  }
  return out;
}

function checkSize(k: number, symbolSize: number): void {
  if (!Number.isInteger(symbolSize) || symbolSize < 1 || !Number.isInteger(k)) {
    throw new MbmsError(
      "FEC_BLOCK_INVALID",
      `a block is a whole number of symbols, not ${k} of ${symbolSize} octets`,
    );
  }
  if (k * symbolSize > MAX_BLOCK_OCTETS) {
    throw new MbmsError(
      "FEC_BLOCK_TOO_LARGE",
      `a block of ${k * symbolSize} octets is over ${MAX_BLOCK_OCTETS}`,
    );
  }
}
