import { assemble, type WasmFunction } from "./assembler.js";

interface KernelExports {
  run(step: number, end: number, size: number): void;
  readonly memory: { readonly buffer: ArrayBuffer; grow(pages: number): number };
}

// TypeScript declares WebAssembly only along with the DOM.
declare const WebAssembly: {
  Module: new (bytes: Uint8Array) => object;
  Instance: new (module: object) => { readonly exports: KernelExports };
};

const PAGE_OCTETS = 65536;
const VECTORS = ["v0", "v1", "v2", "v3", "v4", "v5", "v6", "v7"];
const VECTOR = {
  octets: 16,
  zero: "i32.const 0 i32x4.splat",
  load: "v128.load",
  xor: "v128.xor",
  store: "v128.store",
};
const OCTET = { octets: 1, zero: "i32.const 0", load: "i32.load8_u", xor: "i32.xor", store: "i32.store8" };

/** Does one step for as many strips of the symbol as remain, each as wide as `sums` together. */
function strips(sums: readonly string[], { octets, zero, load, xor, store }: typeof VECTOR): string {
  const width = sums.length * octets;
  const each = (line: (sum: string, place: string) => string): string =>
    sums.map((sum, i) => line(`$${sum}`, `offset=${i * octets} align=1`)).join("\n");
  const slotAddress = (pointer: string): string =>
    `local.get ${pointer} i32.load16_u offset=0 align=1 local.get $size i32.mul
     local.get $done i32.add local.set $address`;
  return `
    block loop
      local.get $done i32.const ${width} i32.add local.get $size i32.gt_u br_if 1
      ${each((sum) => `${zero} local.set ${sum}`)}
      local.get $step i32.const 4 i32.add local.set $source
      block loop
        local.get $source local.get $next i32.ge_u br_if 1
        ${slotAddress("$source")}
        ${each((sum, place) => `local.get ${sum} local.get $address ${load} ${place} ${xor} local.set ${sum}`)}
        local.get $source i32.const 2 i32.add local.set $source
        br 0
      end end
      ${slotAddress("$step")}
      ${each((sum, place) => `local.get $address local.get ${sum} ${store} ${place}`)}
      local.get $done i32.const ${width} i32.add local.set $done
      br 0
    end end`;
}

/**
 * Runs the steps from address `step` to `end` on symbols of `size` octets that lie from address 0. A step is
 * 16-bit words: a target slot, a count, and that many source slots, whose XOR goes to the target. The sum
 * stays in registers, so a source costs one load and no store.
 */
export const KERNEL: WasmFunction = {
  params: ["step", "end", "size"],
  locals: {
    ...Object.fromEntries(
      ["next", "source", "done", "address", "octet"].map((name) => [name, "i32" as const]),
    ),
    ...Object.fromEntries(VECTORS.map((name) => [name, "v128" as const])),
  },
  body: `
    block loop
      local.get $step local.get $end i32.ge_u br_if 1
      ;; next = step + 2 * count + 4
      local.get $step i32.load16_u offset=2 align=1 i32.const 2 i32.mul
      local.get $step i32.add i32.const 4 i32.add local.set $next
      i32.const 0 local.set $done
      ${strips(VECTORS, VECTOR)}
      ${strips(VECTORS.slice(0, 4), VECTOR)}
      ${strips(VECTORS.slice(0, 1), VECTOR)}
      ${strips(["octet"], OCTET)}
      local.get $next local.set $step
      br 0
    end end`,
};

let kernel: KernelExports | undefined;

/**
 * The process's one WebAssembly memory, laid out as `slots` symbols and then room for a program. Nothing
 * stays in it from one synchronous use to the next, so encoders and decoders own no part of it.
 */
export class Workspace {
  readonly symbols: Buffer;
  readonly program: Uint16Array;
  readonly #kernel: KernelExports;
  readonly #symbolSize: number;

  constructor(slots: number, symbolSize: number, programWords: number) {
    kernel ??= new WebAssembly.Instance(new WebAssembly.Module(assemble(KERNEL))).exports;
    const { memory } = kernel;
    const programAt = 2 * Math.ceil((slots * symbolSize) / 2);
    const missing = programAt + 2 * programWords - memory.buffer.byteLength;
    if (missing > 0) memory.grow(Math.ceil(missing / PAGE_OCTETS));
    this.symbols = Buffer.from(memory.buffer, 0, slots * symbolSize);
    this.program = new Uint16Array(memory.buffer, programAt, programWords);
    this.#kernel = kernel;
    this.#symbolSize = symbolSize;
  }

  /** Runs the first `words` of the program. */
  run(words: number): void {
    const start = this.program.byteOffset;
    this.#kernel.run(start, start + 2 * words, this.#symbolSize);
  }
}
