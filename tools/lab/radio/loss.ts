import { createCipheriv, createHash } from "node:crypto";

const ZEROS = Buffer.alloc(4096);

/** Decides for each packet in turn, independently, whether it is lost. Equal seeds give equal answers. */
export function randomLoss(fraction: number, seed: string): () => boolean {
  if (fraction === 0) return () => false;
  const keystream = createCipheriv(
    "aes-256-ctr",
    createHash("sha256").update(seed).digest(),
    Buffer.alloc(16),
  );
  let draws = Buffer.alloc(0);
  return () => {
    draws = draws.length > 4 ? draws.subarray(4) : keystream.update(ZEROS);
    return draws.readUInt32BE() < fraction * 2 ** 32;
  };
}
