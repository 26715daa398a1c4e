/** A WebAssembly function over i32 parameters, with its body in the linear text format. */
export interface WasmFunction {
  readonly params: readonly string[];
  readonly locals: Readonly<Record<string, "i32" | "v128">>;
  /** Branches name their target by depth. `;;` starts a comment. */
  readonly body: string;
}

const TYPES = { i32: 0x7f, v128: 0x7b };

/** The instructions that the kernel uses. Loads and stores claim no alignment and are followed by an offset. */
const OPCODES: Readonly<Record<string, readonly number[]>> = {
  block: [0x02, 0x40],
  loop: [0x03, 0x40],
  end: [0x0b],
  br: [0x0c],
  br_if: [0x0d],
  "local.get": [0x20],
  "local.set": [0x21],
  "local.tee": [0x22],
  "i32.load8_u": [0x2d, 0],
  "i32.load16_u": [0x2f, 0],
  "i32.store8": [0x3a, 0],
  "i32.const": [0x41],
  "i32.gt_u": [0x4b],
  "i32.ge_u": [0x4f],
  "i32.add": [0x6a],
  "i32.mul": [0x6c],
  "i32.xor": [0x73],
  "v128.load": [0xfd, 0x00, 0],
  "v128.store": [0xfd, 0x0b, 0],
  "i32x4.splat": [0xfd, 0x11],
  "v128.xor": [0xfd, 0x51],
};

/** A module that exports the function as `run` and its memory as `memory`. */
export function assemble({ params, locals, body }: WasmFunction): Uint8Array {
  const names = [...params, ...Object.keys(locals)];
  const tokens = body.replace(/;;.*|align=1/g, "").match(/\S+/g) ?? [];
  const instructions = tokens.flatMap((token, i) => {
    const operand = token.startsWith("$")
      ? names.indexOf(token.slice(1))
      : Number(token.replace("offset=", ""));
    const bytes = operand >= 0 ? leb128(operand, tokens[i - 1] === "i32.const") : OPCODES[token];
    if (!bytes) throw new Error(`cannot assemble ${token}`);
    return bytes;
  });
  const declarations = vector(Object.values(locals).map((type) => [1, TYPES[type]]));
  const exported = (name: string, kind: number): number[] => [...sized([...Buffer.from(name)]), kind, 0];
  return Uint8Array.from([
    ...Buffer.from("\0asm\x01\0\0\0"),
    ...section(1, [[0x60, ...vector(params.map(() => [TYPES.i32])), 0]]),
    ...section(3, [[0]]),
    ...section(5, [[0, 1]]),
    ...section(7, [exported("run", 0), exported("memory", 2)]),
    ...section(10, [sized([...declarations, ...instructions, 0x0b])]),
  ]);
}

function section(id: number, entries: readonly number[][]): number[] {
  return [id, ...sized(vector(entries))];
}

function vector(entries: readonly number[][]): number[] {
  return [...leb128(entries.length), ...entries.flat()];
}

function sized(bytes: readonly number[]): number[] {
  return [...leb128(bytes.length), ...bytes];
}

function leb128(value: number, signed = false): number[] {
  return value < (signed ? 0x40 : 0x80) ? [value] : [0x80 | (value & 0x7f), ...leb128(value >> 7, signed)];
}
